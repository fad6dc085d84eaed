"""Quantiles in, and conditioning, each against its yardstick in the same run.

Times are CPU times. bayesreconpy is not among the benchmark's requirements: install 0.4.1 to
compare with it.
"""

import time
from importlib.util import find_spec

import numpy as np
from scipy import stats
from scipy.special import ndtri

import reconcile as rc
from benchmarks.checks import require, require_coherent
from benchmarks.measure import isolated, peak_gb, record, seconds
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_m5
from reconcile.probabilistic import ConditioningReconciler, CopulaReconciler, QuantileReconciler

DECILES = np.arange(1, 10) / 10
DEPARTMENTS = [216, 398, 823, 416, 149, 532, 515]  # The numbers of items in a store of M5.
CATEGORY_OF_DEPARTMENT = np.array([0, 0, 0, 1, 1, 2, 2])
N_DRAWS = 10_000


def _cpu_timed(call):
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _deciles(is_copula):
    data = make_m5()
    if is_copula:
        model = CopulaReconciler(rc.MinTReconciler(data.hierarchy))
        past = (data.residuals,)
        base = data.base
    else:
        model = QuantileReconciler(hierarchy=data.hierarchy)
        sales = (data.base.mean(axis=0) + data.residuals)[:, data.hierarchy.bottom]
        past = (None, data.hierarchy.aggregate(sales))
        base = {p: data.base + ndtri(p) * data.residuals.std(axis=0) for p in DECILES}
    cpu, quantiles = _cpu_timed(lambda: model.fit(*past).predict_quantiles(base, DECILES))
    require((np.diff(quantiles, axis=0) >= 0).all(), "its quantiles cross")
    if not is_copula:
        share = np.mean((quantiles[0] <= data.actual) & (data.actual <= quantiles[-1]))
        require(0.75 < share < 0.9, "its intervals do not cover")
    return cpu, peak_gb()


def nine_quantiles():
    copula, _ = isolated(_deciles, True)
    ours, memory = isolated(_deciles, False)
    yield record(
        "nine quantiles in and out, 42,840 series × 28 days",
        f"{seconds(ours)}, {ours / copula:.2f} × the copula; {memory:.2f} GB",
        "1 ×; 2 GB",
        ours <= copula and memory < 2,
    )


def _store():
    """Return a store's aggregation matrix, residuals, means and deviations, with 11 upper nodes."""
    rng = np.random.default_rng(0)
    department = np.repeat(np.arange(7), DEPARTMENTS)
    category = CATEGORY_OF_DEPARTMENT[department]
    sums = [category >= 0, *(category == np.c_[:3]), *(department == np.c_[:7])]
    aggregation = np.array(sums, dtype=float)
    hierarchy = rc.CrossSectionalHierarchy(aggregation)
    rates = rng.lognormal(-0.3, 1.1, len(department))
    shocks = 0.08 * rng.normal(size=(200, 1)) + 0.06 * rng.normal(size=(200, 7))[:, department]
    sales = rng.poisson(rates * np.exp(shocks) * rng.gamma(3, 1 / 3, shocks.shape))
    true_means = hierarchy.aggregate(rates)
    residuals = hierarchy.aggregate(sales) - true_means * rng.normal(
        1, 0.03, (200, len(true_means))
    )
    means = true_means * rng.normal(1, 0.03, len(true_means))
    std = np.r_[np.full(11, np.nan), np.sqrt(means[11:] + means[11:] ** 2 / 3)]
    return aggregation, residuals, means, std


def top_down_conditioning():
    aggregation, residuals, means, std = _store()
    hierarchy = rc.CrossSectionalHierarchy(aggregation)
    model = ConditioningReconciler(hierarchy, "top-down")
    ours, draws = _cpu_timed(lambda: model.fit(residuals).sample(means, N_DRAWS, 0, std=std)[:, 0])
    require_coherent(hierarchy, draws)
    case = "top-down conditioning, 3,049 items, 10,000 draws"
    if find_spec("bayesreconpy") is None:
        yield record(case, seconds(ours))
        return

    from bayesreconpy.reconc_td_cond import reconc_td_cond

    # The peer gets its tables and its covariance ready made.
    laws = [stats.nbinom(3, 3 / (3 + mean)) for mean in means[11:]]
    tables = {item: law.pmf(np.arange(law.isf(1e-9) + 1)) for item, law in enumerate(laws)}
    covariance = ShrinkageCovariance().fit(residuals[:, :11]).covariance_
    uppers = {"mu": means[:11], "Sigma": covariance}
    theirs, result = _cpu_timed(
        lambda: reconc_td_cond(
            aggregation, tables, uppers, num_samples=N_DRAWS, return_type="samples", seed=0
        )
    )
    their_draws = result["upper_reconciled"]["samples"].T
    gaps = np.abs(their_draws.mean(axis=0) - draws[:, :11].mean(axis=0))
    require((gaps < 0.1 * their_draws.std(axis=0)).all(), "it differs from the peer's")
    measured = f"{seconds(ours)}, {theirs / ours:.1f} × as fast as bayesreconpy"
    yield record(case, measured, "5 ×", theirs >= 5 * ours)


CASES = [nine_quantiles, top_down_conditioning]

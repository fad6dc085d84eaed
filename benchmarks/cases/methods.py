"""The other estimators, against MinT or a plain piece of linear algebra."""

from functools import partial

import numpy as np
from scipy import linalg
from sklearn.covariance import LedoitWolf

import reconcile as rc
from benchmarks import real_data
from benchmarks.cases.workloads import m5, mint
from benchmarks.checks import require, require_close, require_coherent
from benchmarks.measure import isolated, peak_gb, record, seconds, timed
from reconcile.covariance import WishartCovariance
from reconcile.datasets import make_m5
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler


def _tourism(method):
    hierarchy, origins = real_data.tourism()
    residuals, base, _ = origins[-1]
    if isinstance(method, str):
        return mint(hierarchy, residuals, base, method, 5)
    if method is GaussianReconciler:
        time, result = timed(
            lambda: method(rc.MinTReconciler(hierarchy)).fit(residuals).sample(base, 1000, 0)[:, 0],
            1,
        )
    else:
        time, result = timed(lambda: method(hierarchy).fit(residuals).transform(base), 5)
    require_coherent(hierarchy, result)
    return time, peak_gb()


def tourism():
    if not real_data.FOLDER.is_dir():
        yield record("tourism", "skipped: there is no real data")
        return
    matrix = np.cov(np.random.default_rng(0).normal(size=(3648, 4000)))
    cholesky, times = timed(lambda: linalg.cholesky(matrix, check_finite=False))[0], {}
    for name in ("wlsv", "acov", "shr", "bdshr"):
        times[name], memory = isolated(_tourism, name)
        ratio = f"{times[name] / cholesky:.2f} × a dense Cholesky of its bottom size"
        measured = f"{seconds(times[name])}, {ratio}; {memory:.2f} GB"
        yield record(
            f"`{name}`, tourism: 14,700 nodes",
            measured,
            "1 ×; 0.5 GB",
            times[name] < cholesky and memory < 0.5,
        )
    for method in (rc.TwoStepReconciler, rc.IterativeReconciler):
        time = isolated(_tourism, method)[0]
        yield record(
            f"`{method.__name__}`, tourism",
            f"{seconds(time)}, {time / times['wlsv']:.1f} × `wlsv`",
            "5 ×",
            time <= 5 * times["wlsv"],
        )
    time, memory = isolated(_tourism, GaussianReconciler)
    yield record(
        "1,000 Gaussian draws, tourism", f"{seconds(time)}, {memory:.2f} GB", "1 GB", memory < 1
    )


def wishart():
    if not real_data.FOLDER.is_dir():
        yield record("`wishart`", "skipped: there is no real data")
        return
    hierarchy, [(residuals, _, _)] = real_data.electricity()
    (default, _), (full, saturated), (reduced, smaller) = (
        timed(lambda model=model: model.fit(residuals, hierarchy=hierarchy))
        for model in (
            WishartCovariance(),
            WishartCovariance(None, None),
            WishartCovariance(None, None, True),
        )
    )
    require_close(saturated.covariance_.diagonal(), np.mean(residuals**2, axis=0))
    require(smaller.log_likelihood_ < saturated.log_likelihood_, "a smaller model fits better")
    ratio = default / timed(lambda: LedoitWolf().fit(residuals), 20)[0]
    yield record(
        "`wishart`, period 24, 365 cycles",
        f"{seconds(default)}, {ratio:.0f} × a `LedoitWolf` fit",
        "300 ×",
        ratio <= 300,
    )
    yield record(
        "its reduction from 1,830 parameters",
        f"{seconds(reduced)}, {reduced / full:.0f} × the unreduced fit",
        "300 ×",
        reduced <= 300 * full,
    )


def _auto():
    data = make_m5()
    time, result = timed(
        lambda: rc.AutoReconciler(data.hierarchy).fit(data.residuals).transform(data.base), 2
    )
    require_coherent(data.hierarchy, result)
    require(rc.metrics.avg_rel_mse(data.actual, result, data.base) < 1, "it gains nothing")
    return time, peak_gb()


def _intervals(wrapper=GaussianReconciler):
    data = make_m5()
    model = wrapper(rc.MinTReconciler(data.hierarchy))
    time, (lower, upper) = timed(
        lambda: model.fit(data.residuals).predict_interval(data.base),
        2 if wrapper is GaussianReconciler else 1,
    )
    share = np.mean((lower <= data.actual) & (data.actual <= upper))
    require(0.87 < share < 0.93, f"the intervals cover {share:.1%}")
    return time, peak_gb()


def _table():
    data = make_m5()
    keys = data.hierarchy.node_table().iloc[:, 3:].astype("string").astype(object)

    def long(start, values):
        days = start + np.arange(len(values)).repeat(len(keys))
        return keys.iloc[np.tile(np.arange(len(keys)), len(values))].assign(
            ds=days, model=values.ravel()
        )

    past, base = long(0, -data.residuals).assign(y=0.0), long(100, data.base)
    table = rc.TableReconciler(structure="state/store * category/department/item")
    time, result = timed(lambda: table.fit(past).transform(base), 1)
    memory = peak_gb()
    require_close(
        result["model"],
        rc.MinTReconciler(data.hierarchy).fit(data.residuals).transform(data.base).ravel(),
    )
    return time, memory


def at_m5_size():
    point = isolated(m5, 3049, "shr")[0]
    for name, run, most, largest in (
        ("`AutoReconciler`", _auto, 60, 1.5),
        ("Gaussian intervals", _intervals, 15, 2),
        ("copula intervals from 1,000 draws", partial(_intervals, CopulaReconciler), 300, 2),
    ):
        time, memory = isolated(run)
        measured = f"{seconds(time)}, {time / point:.1f} × `shr`; {memory:.2f} GB"
        yield record(
            f"{name}, 42,840 series",
            measured,
            f"{most} ×; {largest} GB",
            time <= most * point and memory < largest,
        )
    time, memory = isolated(_table)
    yield record(
        "`TableReconciler`, 42,840 series × 128 dates",
        f"{seconds(time)}, {memory:.2f} GB",
        "2.5 GB",
        memory < 2.5,
    )


def guard():
    """The search for wild moves, against the `transform` without it."""
    data = make_m5()
    actual = np.tile(data.actual.mean(axis=0), (len(data.residuals), 1))
    for one in (rc.MinTReconciler(), rc.MinTReconciler(covariance="wls"), rc.TopDownReconciler()):
        one.set_params(hierarchy=data.hierarchy).fit(actual - data.residuals, actual)
        batch, guarded, plain = one.driver.read_batch(data.base, {}), [], []
        for _ in range(100):
            guarded.append(timed(lambda one=one, batch=batch: one.driver.run_and_warn(batch), 1)[0])
            plain.append(timed(lambda one=one, batch=batch: one.driver.run(batch), 1)[0])
        share = max(min(guarded) / min(plain) - 1, 0.0)
        name = one.get_params().get("covariance", "top-down")
        yield record(f"the guard on `{name}`, 42,840 series", f"{share:.1%}", "10%", share < 0.1)


CASES = [tourism, wishart, at_m5_size, guard]

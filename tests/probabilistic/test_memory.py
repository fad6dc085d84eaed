"""Every sampler counts the memory that it really takes, and refuses before it takes any."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_same_draws
from sklearn.base import clone

import reconcile as rc
from reconcile.datasets import make_m5_hierarchy
from reconcile.linalg import _arrays
from reconcile.probabilistic import (
    BootstrapReconciler,
    ConditioningReconciler,
    CopulaReconciler,
    GaussianReconciler,
    QuantileReconciler,
    ScoreOptimalReconciler,
    reorder_draws,
)
from reconcile.probabilistic.laws import _dependence

pytestmark = pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")

MINT = rc.MinTReconciler
# The hierarchy, the rows of history and the number of draws.
SIZES = {
    "few nodes": (TOTAL, 200, 20_000),
    "one wide sum": (rc.CrossSectionalHierarchy(np.ones((1, 150))), 30, 2000),
    "many sums": (make_m5_hierarchy(14), 30, 1000),
    "cross-temporal": (rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(4)), 30, 8000),
}
SAMPLERS = {
    "counts": CopulaReconciler(MINT()),
    "continuous": CopulaReconciler(MINT(), marginal="continuous"),
    "gaussian": GaussianReconciler(MINT(nonnegative=True)),
    "gaussian, textbook": GaussianReconciler(rc.AutoReconciler(nonnegative=True), cv=None),
    "bootstrap": BootstrapReconciler(MINT(nonnegative=True)),
    "bootstrap, textbook": BootstrapReconciler(MINT(), cv=None),
}


@pytest.fixture
def small_chunks(monkeypatch):
    """Let a few megabytes behave as gigabytes would."""
    monkeypatch.setattr(_arrays, "_CHUNK_ENTRIES", 2**14)
    monkeypatch.setattr(_arrays, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(_dependence, "_MOST_KEPT", 2**18)


def history(hierarchy, n_rows):
    """Large counts, which need rounding, and base forecasts with gaps."""
    rng = np.random.default_rng(0)
    actual = hierarchy.aggregate(rng.poisson(900, (n_rows, hierarchy.n_bottom)))
    base = hierarchy.aggregate(np.full(hierarchy.n_bottom, 900.0)) + rng.normal(0, 5, actual.shape)
    base[2::3, 1] = np.nan
    return base, actual


def fit_sampler(name, hierarchy, n_rows):
    base, actual = history(hierarchy, n_rows)
    sampler = clone(SAMPLERS[name]).set_params(reconciler__hierarchy=hierarchy)
    return sampler.fit(base, actual), base[:2]


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def assert_counts_its_peak(work, monkeypatch):
    """`work` is refused at once if its peak does not fit, and runs with a few times as much."""
    peak = peak_bytes(work)

    def refused():
        with pytest.raises(MemoryError, match=r"would need [\d.,]+ GB"):
            work()

    with monkeypatch.context() as patch:
        # A check allows half of the available memory.
        patch.setattr(_arrays, "_available_bytes", lambda: 2 * peak)
        assert peak_bytes(refused) < peak / 4
        patch.setattr(_arrays, "_available_bytes", lambda: 2 * 4 * peak)
        work()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_and_quantiles_count_their_peak(name, size, small_chunks, monkeypatch):
    hierarchy, n_rows, count = SIZES[size]
    fitted, base = fit_sampler(name, hierarchy, n_rows)
    fitted.set_params(n_samples=count)
    reversed_frame = pd.DataFrame(base, columns=hierarchy.names).iloc[:, ::-1]
    assert_counts_its_peak(lambda: fitted.sample(reversed_frame, count, 0), monkeypatch)
    assert_counts_its_peak(lambda: fitted.predict_interval(base[0]), monkeypatch)


@pytest.mark.parametrize("size", ["few nodes", "many sums"])
@pytest.mark.parametrize("name", ["counts", "gaussian"])
def test_draws_that_break_bounds_count_their_peak(name, size, small_chunks, monkeypatch):
    hierarchy, n_rows, count = SIZES[size]
    fitted, base = fit_sampler(name, hierarchy, n_rows)
    bounds = (None, {0: 0.9 * base[0, 0]})
    assert_counts_its_peak(lambda: fitted.sample(base[0], count, 0, bounds=bounds), monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("size", ["few nodes", "one wide sum", "cross-temporal"])
@pytest.mark.parametrize("method", ["quantiles", "exact", "buis", "mixed", "top-down"])
def test_quantiles_and_conditioning_count_their_peak(method, size, small_chunks, monkeypatch):
    hierarchy, n_rows, count = SIZES[size]
    model = ConditioningReconciler(hierarchy, method, n_samples=count)
    if method == "quantiles":
        model = QuantileReconciler(hierarchy=hierarchy, n_samples=count)
    elif size == "cross-temporal" and method in ("exact", "top-down"):
        hierarchy = model.hierarchy = hierarchy.temporal
    base, actual = history(hierarchy, n_rows)
    fitted = model.fit(base / 30, actual / 30)
    base = base[:2] / 300
    assert_counts_its_peak(lambda: fitted.sample(base, count, 0), monkeypatch)
    if method != "exact":
        assert_counts_its_peak(lambda: fitted.predict_interval(base[0]), monkeypatch)


@pytest.mark.parametrize("size", SIZES)
def test_reordering_counts_its_peak(size, small_chunks, monkeypatch):
    hierarchy, n_rows, count = SIZES[size]
    base, actual = history(hierarchy, n_rows)
    draws = np.random.default_rng(0).normal(size=(count, 2, hierarchy.n_nodes))
    assert_counts_its_peak(lambda: reorder_draws(draws, actual - base), monkeypatch)


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        ("few nodes", {"n_samples": 2000}),
        ("one wide sum", {"n_samples": 2, "parameterization": "cholesky"}),
        ("one wide sum", {"n_samples": 10, "score_rule": "variogram"}),
    ],
)
def test_score_optimal_counts_its_peak(size, settings, small_chunks, monkeypatch):
    hierarchy, _, _ = SIZES[size]
    optimal = ScoreOptimalReconciler(hierarchy, max_iter=1, random_state=0, **settings)
    base, actual = history(hierarchy, 40)
    assert_counts_its_peak(lambda: optimal.fit(base, actual), monkeypatch)


@pytest.mark.parametrize("name", ["counts", "gaussian"])
def test_memory_does_not_grow_with_draws_times_past_rows(name, small_chunks):
    fitted, base = fit_sampler(name, TOTAL, 200)
    count = 100_000
    assert peak_bytes(lambda: fitted.sample(base[0], count, 0)) < 5 * 8 * count * TOTAL.n_nodes


@pytest.mark.parametrize("name", SAMPLERS)
def test_ten_million_draws_are_refused_with_their_size_where_they_do_not_fit(name, monkeypatch):
    fitted, base = fit_sampler(name, TOTAL, 200)
    monkeypatch.setattr(_arrays, "_available_bytes", lambda: 10**9)
    with pytest.raises(MemoryError, match=r"10,000,000 x 1 x 3 values would need \d\.\d GB"):
        fitted.sample(base[0], 10**7)
    with pytest.raises(MemoryError, match=r"10,000,000 draws of 3 nodes .* Lower n_samples"):
        fitted.set_params(n_samples=10**7).predict_interval(base[0])


def test_a_copula_draws_alike_whether_it_keeps_its_points_or_not(monkeypatch):
    fitted, base = fit_sampler("counts", TOTAL, 30)
    expected = fitted.sample(base, 3000, 0)
    monkeypatch.setattr(_dependence, "_MOST_KEPT", 0)
    monkeypatch.setattr(_arrays, "_CHUNK_ENTRIES", 2**14)
    assert_same_draws(fitted.sample(base, 3000, 0).ravel(), expected.ravel())

"""The marginals and the draws of `CopulaReconciler`."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from scipy import stats

import reconcile as rc
from reconcile.datasets import make_m5_hierarchy
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import CopulaReconciler
from reconcile.probabilistic.laws._marginals import LawTables

SHOPS = make_m5_hierarchy(14)


def sales(kind, n_rows=500, hierarchy=SHOPS):
    """Sparse demand with a common shock, and forecasts that know its mean but for noise."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-0.5, 1, hierarchy.n_bottom)
    counts = rng.poisson(rates * rng.gamma(8, 1 / 8, (n_rows, 1)))
    actual = hierarchy.aggregate(counts if kind == "count" else rng.gamma(counts, 1.0))
    return hierarchy.aggregate(rates) * rng.lognormal(0, 0.05, actual.shape), actual


@pytest.mark.parametrize("kind", ["count", "continuous"])
def test_draws_suit_sparse_sales(kind):
    base, actual = sales(kind)
    fitted = CopulaReconciler(rc.MinTReconciler(SHOPS)).fit(base[:300], actual[:300])
    draws, point = fitted.sample(base[-1], 20_000, 0)[:, 0], fitted.transform(base[-1])
    assert fitted.marginal_ == kind
    assert (draws.min(), bool((draws % 1).any())) == (0, kind != "count")
    assert SHOPS.incoherence(draws) < 1e-9
    assert np.all(np.abs(draws.mean(axis=0) - point) <= 0.04 * draws.std(axis=0))
    assert (
        np.abs((draws == 0).mean(axis=0) - (actual == 0).mean(axis=0))[SHOPS.bottom].mean() < 0.06
    )

    lower, upper = fitted.predict_interval(base[300:320])
    inside = (lower[:, None] <= actual[300:]) & (actual[300:] <= upper[:, None])
    for nodes in SHOPS.levels.values():
        assert 0.85 <= inside[..., nodes].mean() <= 0.98


@pytest.mark.parametrize(("mean", "variance"), [(0.05, 0.08), (3, 3), (2, 9), (40, 200)])
def test_counts_are_negative_binomial(mean, variance):
    laws = LawTables(100)
    table, _ = laws.counts(
        np.full(200, mean), np.full(200, variance**0.5), np.random.default_rng(0)
    )
    law = (
        stats.poisson(mean)
        if mean == variance
        else stats.nbinom(mean**2 / (variance - mean), mean / variance)
    )
    for count in law.ppf([0.1, 0.5, 0.99]):
        assert ((table <= count) @ laws.chances).mean() == pytest.approx(law.cdf(count), abs=1e-3)


@pytest.mark.parametrize(
    ("spread", "share"), [(1e-5, 0), (0.3, 0), (1, 0), (1, 0.3), (2, 0.7), (1, np.nan)]
)
def test_continuous_laws_have_their_moments(spread, share):
    laws = LawTables(100)
    (table,) = laws.continuous(np.array([7.0]), np.array([7.0 * spread]), np.array([share]))
    assert table @ laws.chances == pytest.approx(7)
    assert np.sqrt((table - 7) ** 2 @ laws.chances) == pytest.approx(7 * spread, rel=0.02)
    assert (table == 0) @ laws.chances == pytest.approx(
        0.27 if np.isnan(share) else share, abs=0.02
    )


@pytest.mark.parametrize("size", [1e6, 3.3])
def test_large_and_steady_counts_are_whole_and_centred(size):
    errors = TOTAL.aggregate(np.random.default_rng(0).normal(size=(50, 2))) * size / 30
    fitted = CopulaReconciler(rc.BottomUpReconciler(TOTAL), marginal="count").fit(errors)
    draws = fitted.sample([0, size, size], 5000, 0)[:, 0]
    assert not (draws % 1).any()
    np.testing.assert_allclose(draws.mean(axis=0), [2 * size, size, size], rtol=0.01)


@pytest.mark.parametrize("kind", ["tree", "temporal", "cross_temporal"])
@pytest.mark.parametrize("inner", [rc.MinTReconciler, rc.AutoReconciler, rc.TwoStepReconciler])
def test_the_point_forecast_is_kept_non_negative(kind, inner):
    if inner is rc.TwoStepReconciler and kind != "cross_temporal":
        inner = lambda hierarchy: rc.AverageReconciler([rc.MinTReconciler(hierarchy)])  # noqa: E731
    hierarchy, errors, base = random_problem(kind, 0, 30, 0.3)
    fitted = CopulaReconciler(inner(hierarchy)).fit(errors)
    assert fitted.transform(base).min() >= 0
    assert fitted.sample(base, 50, 0).min() >= 0
    assert hierarchy.incoherence(fitted.transform(base)) < 1e-9


def test_limits_gaps_and_labels():
    base, actual = sales("count", 100, TOTAL)
    fitted = CopulaReconciler(rc.MinTReconciler(TOTAL, "ols")).fit(base, actual)
    row = pd.DataFrame({"B": [2.0], "T": [5.0], "A": [3.0]})
    draws = fitted.sample(row, 300, 0, fixed={"A": 4})[:, 0]
    assert set(draws[:, 2]) == {4}
    assert draws[:, 0].std() > 0.5
    draws = fitted.sample(row, 300, 0, bounds=(None, {"T": 6}))[:, 0]
    assert draws[:, 1].max() == 6
    assert_close(draws[:, 1], draws[:, 0] + draws[:, 2])
    with pytest.warns(ReconcileWarning, match="do not determine"):
        draws = fitted.sample([5, np.nan, np.nan], 2000, 0)[:, 0]
    assert_close(draws.mean(axis=0), [5, np.nan, np.nan], 0.05)


def test_what_cannot_be_non_negative_is_said():
    profit = rc.CrossSectionalHierarchy([[1, -1]])
    with pytest.raises(ValueError, match="no negative weights"):
        CopulaReconciler(rc.MinTReconciler(profit)).fit(np.eye(3))

"""Gaussian, bootstrap and conformal intervals and draws, against their definitions."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import make_distribution_scorer
from reconcile.probabilistic import BootstrapReconciler, ConformalReconciler, GaussianReconciler

WRAPPERS = [GaussianReconciler, BootstrapReconciler, ConformalReconciler]
OLS = rc.MinTReconciler(TOTAL, "ols")
NOISE = np.random.default_rng(0).normal(size=(400, 3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("inner", "outer"), [("shr", "shr"), ("ols", "bdshr"), ("wlsv", "acov")])
def test_gaussian_matches_the_dense_formula(kind, inner, outer, pin_route):
    hierarchy, errors, base = random_problem(kind, 0, 14)
    fitted = GaussianReconciler(rc.MinTReconciler(hierarchy, inner), outer, cv=None).fit(errors)
    matrix, covariance = (
        oracle.mint_matrix(inner, errors, hierarchy),
        oracle.covariance(outer, errors, hierarchy),
    )
    own = np.sqrt(np.diag(covariance))
    factors = np.vstack([np.ones(len(own)), np.full(len(own), 2), np.linspace(1, 3, len(own))])
    expected = [(matrix * row) @ covariance @ (matrix * row).T for row in factors]
    upper = fitted.predict_interval(base, 0.8, std=factors * own)[1]
    assert_close(
        upper, base @ matrix.T + norm.ppf(0.9) * np.sqrt([np.diag(one) for one in expected])
    )
    assert_close(fitted.predict_quantiles(base, [0.9])[0, 0], upper[0])
    draws = fitted.sample(base[2], 10_000, 0, std=factors[2] * own)[:, 0]
    assert_close(np.cov(draws.T), expected[2], 0.06)
    assert np.all(np.abs(draws.mean(axis=0) - matrix @ base[2]) < 0.05 * draws.std(axis=0))


def test_quantiles_do_not_add():
    fitted = GaussianReconciler(rc.BottomUpReconciler(TOTAL), [1, 1, 1]).fit()
    assert fitted.predict_quantiles([0, 0, 0], [0.975]).round(2).tolist() == [[[2.77, 1.96, 1.96]]]
    with pytest.raises(ValueError, match="no units"):
        GaussianReconciler(OLS, "ols").fit()


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("kind", ["crossed", "temporal", "cross_temporal"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_coverage_and_order(wrapper, kind, nonnegative):
    hierarchy, errors, _ = random_problem(kind, 0, 1100)
    errors[:50, 1] = np.nan
    actual = hierarchy.aggregate(np.full((100, hierarchy.n_bottom), 20.0))
    fitted = wrapper(rc.MinTReconciler(hierarchy, nonnegative=nonnegative)).fit(errors[:1000])
    quantiles = fitted.predict_quantiles(actual - errors[1000:], [0.05, 0.3, 0.5, 0.95])
    assert np.all(np.diff(quantiles, axis=0) >= 0)
    assert np.mean((quantiles[0] <= actual) & (actual <= quantiles[-1])) == pytest.approx(
        0.9, abs=0.035
    )


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_limits_hold_in_draws_and_intervals(wrapper):
    limited = rc.MinTReconciler(TOTAL, nonnegative=True, bounds=(None, {"A": 1}), immutable="T")
    fitted, base = wrapper(limited).fit(NOISE), pd.DataFrame({"B": [0.2], "T": [1], "A": [0.9]})
    lower, upper = fitted.predict_interval(base)
    assert (lower["B"][0], upper["A"][0]) == (0, 1)
    if wrapper is not ConformalReconciler:
        draws = fitted.sample(base, 200, 0)[:, 0]
        assert (draws.min(), draws[:, 2].max()) == (0, 1)
        assert_close(draws[:, 1], draws[:, 0] + draws[:, 2], 1e-13)
        assert np.array_equal(fitted.sample(base, 200, 0)[:, 0], draws)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_horizon_wise_intervals_widen(wrapper):
    fitted = wrapper(rc.HorizonWiseReconciler(OLS))
    fitted.fit(np.vstack([NOISE, 3 * NOISE]), horizon=np.repeat([1, 2], 400))
    upper = fitted.predict_interval(np.zeros((2, 3)))[1]
    assert_close(upper[1], 3 * upper[0])
    assert_close(fitted.predict_interval(np.zeros(3), horizon=2)[1], upper[1])


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_corrected_bias_is_not_counted_twice(wrapper):
    pipeline = rc.ReconcilerPipeline([("bias", rc.BiasCorrector()), ("ols", OLS)])
    median = (
        wrapper(pipeline).fit(NOISE + np.array([20, 10, 10])).predict_quantiles([0, 0, 0], [0.5])
    )
    assert_close(median[0, 0], [20, 10, 10], 0.02)


def test_bootstrap_draws_blocks_of_whole_rows():
    residuals = TOTAL.aggregate(np.arange(10.0)[:, None] * [1, 100])
    draws = BootstrapReconciler(OLS, block_length=3).fit(residuals).sample(np.zeros((6, 3)), 200, 0)
    assert_close(draws[..., 2], 100 * draws[..., 1])
    steps = np.diff(draws[..., 1].round(), axis=1) % 10
    assert (steps == 1).all(axis=0).tolist() == [True, True, False, True, True]


def test_conformal_takes_the_corrected_rank_on_unseen_rows():
    fitted = ConformalReconciler(rc.MinTReconciler(TOTAL), calibration_size=19).fit(NOISE[:38])
    kept, seen = np.split(NOISE[np.argsort(np.arange(38) * (5**0.5 - 1) / 2 % 1)], 2)
    errors = np.sort(np.abs(kept @ oracle.mint_matrix("shr", seen, TOTAL).T), axis=0)
    assert_close(fitted.predict_interval([0, 0, 0], 0.9), [-errors[17], errors[17]])
    with pytest.raises(ValueError, match="needs 99 calibration rows, which takes 197 rows in fit"):
        ConformalReconciler(OLS).fit(NOISE[:196]).predict_interval([0, 0, 0], 0.99)
    late = np.where(np.arange(40)[:, None] < [0, 0, 36], np.nan, NOISE[:40])
    with pytest.warns(ReconcileWarning, match="'B' are infinite"):
        assert np.isinf(
            ConformalReconciler(OLS).fit(late).predict_interval([0, 0, 0])[1]
        ).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "metric", ["crps", "energy", "variogram", "log", "pinball", "interval", "coverage"]
)
def test_scorers_prefer_the_right_spread(metric):
    grid = {"covariance": [[0.01] * 3, [1] * 3, [100] * 3]}
    scorer = make_distribution_scorer(metric, n_samples=50)
    search = GridSearchCV(GaussianReconciler(OLS), grid, scoring=scorer, cv=2, error_score="raise")
    actual = TOTAL.aggregate(NOISE[200:300, 1:])
    assert search.fit(actual - NOISE[:100], actual).best_index_ == 1
    assert metric == "variogram" or search.fit(NOISE[:100]).best_index_ == 1

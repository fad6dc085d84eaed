"""Intervals and draws where forecasts are missing or limits bind."""

import numpy as np
import pytest
from oracle import TOTAL, random_problem
from small_problems import covered, errors_of

import reconcile as rc
from reconcile.probabilistic import BootstrapReconciler, ConformalReconciler, GaussianReconciler

WRAPPERS = [GaussianReconciler, BootstrapReconciler, ConformalReconciler]
FLAT = rc.CrossSectionalHierarchy(np.ones((1, 30)))


@pytest.mark.parametrize("with_actuals", [False, True])
def test_conformal_with_limits_that_bind(with_actuals):
    rng = np.random.default_rng(0)
    actual = FLAT.aggregate(rng.exponential(0.1, (1000, 30)))
    base = actual + rng.normal(size=actual.shape)
    past = (base[:400], actual[:400]) if with_actuals else ((actual - base)[:400],)
    fitted = ConformalReconciler(rc.MinTReconciler(FLAT, "ols", nonnegative="clip")).fit(*past)
    lower, upper = fitted.predict_interval(base[400:])
    assert covered(actual[400:], (lower, upper)).min() > 0.82
    assert covered(fitted.transform(base[400:]), (lower, upper)).min() == 1


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("covariance", ["ols", "shr"])
@pytest.mark.parametrize("gap", ["residuals", "forecast"])
def test_gaps(wrapper, covariance, gap):
    errors = errors_of(TOTAL, 3600) * [1, 3, 1]
    past, base = errors[:1600].copy(), -errors[1600:]
    if gap == "residuals":
        past[:1200, 2] = np.nan
    else:
        base[:, 2] = np.nan
    fitted = wrapper(rc.MinTReconciler(TOTAL, covariance)).fit(past)
    assert covered(0, fitted.predict_interval(base)) == pytest.approx([0.9] * 3, abs=0.05)


@pytest.mark.parametrize("wrapper", [GaussianReconciler, BootstrapReconciler])
def test_draws_add_up_whatever_the_gaps(wrapper):
    hierarchy, errors, base = random_problem("crossed", 0, 60)
    errors[np.random.default_rng(0).random(errors.shape) < 0.1], base[0, -1] = np.nan, np.nan
    fitted = wrapper(rc.MinTReconciler(hierarchy)).fit(errors)
    draws = fitted.sample(base, 500, 0, std=np.nanstd(errors, axis=0) * [[1], [2], [np.nan]])
    assert hierarchy.incoherence(draws.reshape(-1, hierarchy.n_nodes)) < 1e-9
    assert np.median(draws[:, 1].std(axis=0) / draws[:, 2].std(axis=0)) == pytest.approx(
        2, rel=0.15
    )


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_gaps_in_a_history_do_not_narrow_its_intervals(wrapper):
    """Few errors are left, so one width is noisy. The median of many shows any bias."""
    ratios = []
    for seed in range(25):
        errors = errors_of(TOTAL, 72, seed)
        gappy = errors.copy()
        gappy[np.arange(72) % 4 > 0, 0] = np.nan
        widths = []
        for residuals in (errors, gappy):
            fitted = wrapper(rc.MinTReconciler(TOTAL)).fit(residuals)
            lower, upper = fitted.predict_interval([12, 4, 5], 0.6)
            widths.append(upper[0] - lower[0])
        ratios.append(widths[1] / widths[0])
    assert 0.9 < np.median(ratios) < 1.25

"""The weights that `ScoreOptimalReconciler` learns."""

import numpy as np
import oracle
import pytest
from oracle import TOTAL, assert_close
from scipy.optimize import approx_fprime
from small_problems import one_sum_history, score_optimal_reconciler

import reconcile as rc
from reconcile import metrics
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import energy_score
from reconcile.probabilistic import BootstrapReconciler, ScoreOptimalReconciler
from reconcile.probabilistic._score_optimal import _FORMS, _RULES
from reconcile.probabilistic._training import Objective


@pytest.mark.parametrize("rule", _RULES)
@pytest.mark.parametrize("form", _FORMS)
def test_gradients_match_finite_differences(form, rule):
    hierarchy, rng = rc.TemporalHierarchy(4), np.random.default_rng(0)
    errors = oracle.random_errors(hierarchy, 24, rng)
    covariance = oracle.covariance("shr", errors, hierarchy)
    shape = _FORMS[form](hierarchy.constraints, covariance, *[(errors, errors)] * (form == "free"))
    assert_close(shape.weights(shape.start)[0], oracle.mint_matrix("shr", errors, hierarchy)[3:])
    objective, data = (
        Objective(shape, hierarchy, _RULES[rule]),
        (errors.reshape(8, 3, 7), errors[:3] ** 2),
    )
    point = shape.start + 0.02 * rng.normal(size=shape.start.shape)
    numeric = approx_fprime(
        point.ravel(), lambda flat: objective(flat.reshape(point.shape), *data)[0], 1e-8
    )
    assert_close(objective(point, *data)[1].ravel(), numeric, 1e-4)


@pytest.mark.parametrize("form", _FORMS)
def test_score_optimal_improves_on_a_poor_start(form):
    rng = np.random.default_rng(0)
    actual, spread = TOTAL.aggregate(rng.normal(50, 5, (400, 2))), np.array([5, 1, 1])
    base = actual + spread * rng.normal(size=actual.shape) + 2 * (form == "free")
    draws = base + spread * rng.normal(size=(40, *actual.shape))
    settings = {"parameterization": form, "covariance": np.ones(3), "random_state": 0}
    fits = [
        ScoreOptimalReconciler(TOTAL, **settings).fit(draws[:, :300], actual[:300])
        for _ in range(2)
    ]
    assert np.array_equal(fits[0].transform(base), fits[1].transform(base))
    learnt, best = (
        energy_score(actual[300:], fitted.transform_samples(draws[:, 300:]))
        for fitted in (fits[0], rc.MinTReconciler(TOTAL, spread**2).fit())
    )
    assert learnt < (0.6 if form == "free" else 1.03) * best
    if form != "free":
        assert_close(fits[0].transform(actual), actual)


def test_score_optimal_on_residuals_that_add_up():
    errors = TOTAL.aggregate(np.random.default_rng(0).normal(size=(40, 2)))
    with pytest.warns(ReconcileWarning, match="singular"):
        fitted = score_optimal_reconciler(covariance="sam").fit(errors)
    assert_close(fitted.transform([12, 4, 5]), [11, 5, 6])


@pytest.mark.parametrize("cv", [5, None])
def test_free_weights_take_out_a_bias(cv):
    bias = np.array([6, 3, 3])
    fitted = BootstrapReconciler(
        score_optimal_reconciler(parameterization="free", max_iter=20), cv=cv
    )
    fitted.fit(*one_sum_history(300, bias=bias))
    base, actual = one_sum_history(500, 1, bias=bias)
    assert np.abs((fitted.transform(base) - actual).mean(axis=0)).max() < 0.3
    assert 0.86 < metrics.interval_coverage(actual, *fitted.predict_interval(base)) < 0.94


def test_free_weights_ignore_units():
    (past, actual), free = (
        one_sum_history(80, bias=1),
        score_optimal_reconciler(parameterization="free", covariance="ols"),
    )
    results = [free.fit(past * k, actual * k).transform(past[:2] * k) / k for k in (1e-3, 1, 1e3)]
    assert_close(results[0], results[1], 1e-6)
    assert_close(results[2], results[1], 1e-6)

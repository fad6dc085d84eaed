"""What is particular to `ERMReconciler`."""

import numpy as np
import oracle
import pytest
from oracle import TOTAL, assert_close
from small_problems import one_sum_history, random_history, score_optimal_reconciler

import reconcile as rc


def test_erm_is_ridge_regression_towards_mint():
    for n_rows in (20, 200):
        hierarchy, base, actual = random_history("tree", n_rows)
        start = oracle.mint_matrix("shr", actual - base, hierarchy)[hierarchy.bottom]
        penalty = 0.5 * hierarchy.n_nodes * np.diag(np.mean(base**2, axis=0))
        change = np.linalg.solve(
            base.T @ base + penalty, base.T @ (actual[:, hierarchy.bottom] - base @ start.T)
        )
        fitted = rc.ERMReconciler(hierarchy, alpha=0.5).fit(base, actual)
        assert_close(fitted.weight_matrix(), start + change.T)


def test_erm_beats_mint_on_biased_forecasts_and_matches_it_otherwise():
    hierarchy, base, actual = random_history("tree", 400)
    for factor, margin in ((0.8, 0.3), (1.0, -0.02)):
        past, future = (factor * base[:100], actual[:100]), (factor * base[100:], actual[100:])
        erm, mint = (
            kind(hierarchy).fit(*past).score(*future)
            for kind in (rc.ERMReconciler, rc.MinTReconciler)
        )
        assert 1 - erm < (1 - margin) * (1 - mint)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [1e-9, 1e-5, 1e-3])
def test_erm_does_not_magnify_a_launch(size, seed):
    fitted = rc.ERMReconciler(TOTAL, "wls").fit(*one_sum_history(60, seed, (1, size), [3, 2, 0]))
    assert 53 <= fitted.transform([53, 45, 8])[0] <= 59


@pytest.mark.parametrize("n_missing", [150, 190])
@pytest.mark.parametrize("estimator", [rc.ERMReconciler(TOTAL), score_optimal_reconciler()])
def test_a_missing_past_forecast_is_not_a_perfect_one(estimator, n_missing):
    (past, actual), test = one_sum_history(200), one_sum_history(2000, 1)
    past[:n_missing, 0] = np.nan
    mint = rc.MinTReconciler(TOTAL).fit(past, actual).score(*test)
    assert estimator.fit(past, actual).score(*test) > mint - 0.04

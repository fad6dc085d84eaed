"""How far `AutoReconciler` follows its held-out test."""

import numpy as np
import oracle
import pytest
from oracle import assert_close, random_problem
from scipy import signal
from sklearn.model_selection import KFold

import reconcile as rc
from benchmarks import auto_regret
from reconcile.datasets import make_m5


def weights_of(auto):
    return dict(zip(auto.cv_results_["candidate"], auto.cv_results_["weight"], strict=True))


def shortfall(hierarchy, residuals, fresh):
    """Return how far Auto's score on fresh rows is below the better of `wls` and `shr`."""
    fixed = [rc.MinTReconciler(hierarchy, name, robust=True) for name in ("wls", "shr")]
    best = max(method.fit(residuals).score(fresh) for method in fixed)
    return best - rc.AutoReconciler(hierarchy).fit(residuals).score(fresh)


def test_late_starters_do_not_hide_that_shr_fails():
    data = make_m5(40, n_residuals=600)
    residuals, fresh = np.split(data.residuals, 2)
    residuals[:220, data.hierarchy.bottom[:130]] = np.nan
    auto = rc.AutoReconciler(data.hierarchy).fit(residuals)
    assert auto.score(fresh) == pytest.approx(0.09, abs=0.015)
    assert auto.cv_score_ > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_few_rows_do_not_hide_that_shr_fails(seed):
    data = make_m5(40, n_residuals=600, random_state=seed)
    assert shortfall(data.hierarchy, data.residuals[220:300], data.residuals[300:]) < 0.02


@pytest.mark.parametrize("has_late_starters", [False, True])
@pytest.mark.parametrize("errors", ["independent noise", "unequal sizes"])
@pytest.mark.parametrize(("n_rows", "sums_per_row"), [(20, 10), (50, 1), (300, 0.1)])
def test_auto_is_near_the_better_of_wls_and_shr(n_rows, sums_per_row, errors, has_late_starters):
    case = auto_regret.Case(n_rows, sums_per_row, errors, has_late_starters, seed=0)
    assert shortfall(*case.draw()) < auto_regret.ALLOWANCE


def test_a_small_gain_is_taken_once_it_is_sure():
    """With these variances, `ols` leaves about 2% more squared error than `wls`."""
    errors = np.random.default_rng(0).normal(size=(20_000, 3)) * [1.25, 1, 1]
    auto = rc.AutoReconciler(oracle.TOTAL, candidates=["ols", "wls"])
    assert weights_of(auto.fit(errors))["wls"] > 0.95


def test_a_gain_that_rests_on_one_storm_moves_the_weights_little():
    errors = np.random.default_rng(0).normal(size=(2000, 3))
    candidates = {"ols": "ols", "bottom-up": rc.BottomUpReconciler()}
    auto = rc.AutoReconciler(oracle.TOTAL, candidates=candidates)
    in_one_block = errors.copy()
    in_one_block[:100, 0] *= 30
    in_every_block = errors.copy()
    in_every_block[::20, 0] *= 30
    assert weights_of(auto.fit(in_one_block))["bottom-up"] < 0.75
    assert weights_of(auto.fit(in_every_block))["bottom-up"] > 0.9


def test_a_late_starter_counts_as_much_as_its_twin():
    """Two separate sums. Each candidate is right about one, and as wrong about the other."""
    hierarchy = rc.CrossSectionalHierarchy([[1, 1, 0, 0], [0, 0, 1, 1]])
    errors = np.random.default_rng(0).normal(size=(10_000, 6))
    errors[np.arange(10_000) % 5 > 0, 1::4] = np.nan
    errors[np.isnan(errors[:, 1]), 4] = np.nan
    candidates = {
        "right about the first": rc.MinTReconciler(covariance=[1, 9, 1, 1, 1, 1]),
        "right about the second": rc.MinTReconciler(covariance=[9, 1, 1, 1, 1, 1]),
    }
    auto = rc.AutoReconciler(hierarchy, candidates=candidates).fit(errors)
    assert_close(auto.cv_results_["weight"], [0.5, 0.5], 0.2)


def test_shr_stands_alone_where_the_methods_nearly_agree():
    errors = np.random.default_rng(0).normal(size=(2000, 3))
    assert weights_of(rc.AutoReconciler(oracle.TOTAL).fit(errors))["shr"] == 1


@pytest.mark.parametrize("has_gaps", [False, True])
def test_sharing_a_guard_does_not_change_the_scores(has_gaps):
    hierarchy, errors, _ = random_problem("tree", 0, 150)
    errors[7, hierarchy.bottom[0]] = 500
    if has_gaps:
        errors[:60, hierarchy.bottom[1]] = np.nan
    default = rc.AutoReconciler(hierarchy).fit(errors).cv_results_
    given = rc.AutoReconciler(hierarchy, candidates=default["candidate"]).fit(errors).cv_results_
    assert_close(default["mean_test_score"], given["mean_test_score"])


def test_one_step_residuals_of_a_lasting_shock_do_not_move_the_weights():
    """Each order has the innovations of an AR(1), as far ahead as one of its own periods."""
    hierarchy = rc.TemporalHierarchy(4)
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=1200)
    by_order = {}
    for order in hierarchy.orders:
        ahead = signal.lfilter([1], [1, -0.8], shocks.reshape(-1, order), axis=1)
        by_order[order] = ahead.sum(axis=1)[:, None] + 0.1 * rng.normal(size=(len(ahead), 1))
    residuals = np.hstack([by_order[order].reshape(300, -1) for order in hierarchy.orders])
    auto = rc.AutoReconciler(hierarchy).fit(residuals)
    assert auto.cv_results_["mean_test_score"].max() > auto.cv_score_ + 0.1
    assert auto.weights_.tolist() == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_weights_do_not_depend_on_the_units(scale):
    hierarchy, errors, _ = random_problem("crossed", 0, 60)
    errors[:30, hierarchy.bottom[:4]] = np.nan
    errors[:, hierarchy.bottom[5]] = 0
    auto = rc.AutoReconciler(hierarchy, cv=KFold(4))
    expected = auto.fit(errors).cv_results_["weight"]
    assert_close(auto.fit(scale * errors).cv_results_["weight"], expected, 1e-5)


def test_the_rule_of_the_last_release_keeps_shr_within_its_margin():
    data = make_m5(10, n_residuals=40)
    auto = rc.AutoReconciler(data.hierarchy, choice_rule="margin").fit(data.residuals)
    assert auto.cv_results_["rank_test_score"].tolist() == [1, 2]
    assert weights_of(auto) == {"wlsv": 0, "shr": 1}
    with pytest.raises(ValueError, match="choice_rule"):
        auto.set_params(choice_rule="best").fit(data.residuals)

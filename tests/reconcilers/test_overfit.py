"""Plain `shr` warns where it is well behind its own diagonal on held-out rows."""

import numpy as np
import pytest
from oracle import assert_close, mint_matrix, projection, random_problem

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_m5, make_retail
from reconcile.exceptions import UnreliableWarning
from reconcile.reconcilers.guards import _overfit


@pytest.fixture(scope="module")
def data():
    return make_m5(40, n_residuals=600)


def overfit_warnings(reconciler, residuals):
    with pytest.warns(UnreliableWarning, match="its own diagonal") as caught:
        reconciler.fit(residuals)
    return [record.message for record in caught]


def test_rows_near_the_number_of_sums_get_the_textbook_answer_and_a_warning(data):
    past, fresh = np.split(data.residuals, 2)
    fitted = rc.MinTReconciler(data.hierarchy)
    [warning] = overfit_warnings(fitted, past)
    assert (warning.kind, warning.n_rows, warning.n_sums) == ("overfitted_shr", 300, 314)
    diagonal = rc.MinTReconciler(data.hierarchy, "wls").fit(past)
    assert warning.ratio == pytest.approx(
        (1 - fitted.score(fresh)) / (1 - diagonal.score(fresh)), abs=0.1
    )
    assert_close(
        fitted.transform(data.base), data.base @ mint_matrix("shr", past, data.hierarchy).T
    )


def test_late_starters_and_a_dead_series_do_not_hide_it(data):
    past = data.residuals[:300].copy()
    past[:100, -130:] = np.nan
    past[:, -200] = 0.0
    assert len(overfit_warnings(rc.MinTReconciler(data.hierarchy), past)) == 1


@pytest.mark.parametrize("n_rows", [16, 60])
@pytest.mark.parametrize("unequal", [1, 1e6])
def test_the_ratio_is_that_of_leaving_each_row_out(n_rows, unequal, route, monkeypatch):
    for name in ("_WELL_BEHIND", "_LEAST_LEVERAGE"):
        monkeypatch.setattr(_overfit, name, 0)
    monkeypatch.setattr(_overfit, "_STANDARD_ERRORS", -np.inf)
    hierarchy, errors, _ = random_problem("crossed", 0, n_rows)
    errors[:, 0] *= unequal
    fitted = rc.MinTReconciler(hierarchy)
    [warning] = overfit_warnings(fitted, errors)

    estimator = fitted.covariance_estimator_
    summing = hierarchy.summing_matrix.toarray()
    share = (1 - estimator.shrinkage_) / n_rows
    left_out = [
        projection(summing, estimator.covariance_ - share * np.outer(row, row)) @ row
        for row in errors
    ]
    by_diagonal = errors @ mint_matrix("wls", errors, hierarchy).T
    ratios = np.sum(np.square(left_out), axis=0) / np.sum(by_diagonal**2, axis=0)
    assert warning.ratio == pytest.approx(np.exp(np.log(ratios).mean()), rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_it_is_quiet_on_ordinary_data():
    retail = make_retail()
    problems = [(retail.hierarchy, retail.residuals)]
    problems += [random_problem("crossed", seed, 10 * seed)[:2] for seed in range(1, 9)]
    for hierarchy, residuals in problems:
        assert rc.MinTReconciler(hierarchy).fit(residuals).covariance_estimator_.shrinkage_ < 1


@pytest.mark.slow
def test_it_is_said_once_or_not_at_all_around_internal_fits(data, recwarn):
    past = data.residuals[:300]
    rc.AutoReconciler(data.hierarchy, candidates=["shr"], cv=2).fit(past)
    rc.MinTReconciler(data.hierarchy, ShrinkageCovariance(0.1)).fit(past)
    assert not recwarn.list
    wrapper = rc.probabilistic.GaussianReconciler(rc.MinTReconciler(data.hierarchy), cv=2)
    wrapper.fit(past).predict_interval(data.base[:1])
    assert [record.message.kind for record in recwarn].count("overfitted_shr") == 1

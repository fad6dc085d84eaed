"""The estimators work with scikit-learn's checks, searches and pipelines."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn.base import clone
from sklearn.covariance import OAS
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_validate
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_html_repr
from sklearn.utils.estimator_checks import parametrize_with_checks

import reconcile as rc
from reconcile._frames import read_table
from reconcile.covariance import CovarianceEstimator, ShrinkageCovariance
from reconcile.exceptions import ReconcileWarning
from reconcile.linalg import DiagonalMatrix, StructuredMatrix
from reconcile.metrics import avg_rel_mse, make_skill_scorer, skill_scorer


class AnyWidth(rc.MinTReconciler):
    """Takes the first column for the total of the rest, and ignores the checks' 1-D y."""

    def _hierarchy_for(self, X):
        width = read_table(X, "X").values.shape[1]
        return rc.CrossSectionalHierarchy(np.ones((min(width - 1, 1), max(width - 1, 1))))

    def fit(self, X, y=None):
        return super().fit(X)

    def fit_transform(self, X, y=None):
        return super().fit_transform(X)

    def score(self, X, y=None):
        return super().score(X)


DEPARTURES = {
    "check_fit1d": "A 1-D input is one row.",
    "check_fit2d_predict1d": "A 1-D input is one row.",
    "check_n_features_in_after_fitting": "The error speaks of nodes, not of features.",
    "check_estimators_empty_data_messages": "The error speaks of nodes, not of features.",
}


@parametrize_with_checks([AnyWidth()], expected_failed_checks=lambda _: DEPARTURES)
@pytest.mark.filterwarnings("ignore::reconcile.exceptions.ReconcileWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.fixture
def problem():
    hierarchy, errors, base = random_problem("cross_temporal", 0, 40)
    actuals = hierarchy.aggregate(np.full((40, hierarchy.n_bottom), 10.0))
    return hierarchy, errors, actuals, base


def two_sides(hierarchy):
    return [
        ("time", rc.MinTReconciler(hierarchy, "wlsv", along="temporal")),
        ("series", rc.BottomUpReconciler(hierarchy, along="cross_sectional")),
    ]


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_searches_agree_with_and_without_actuals(problem, n_jobs):
    hierarchy, errors, actuals, _ = problem
    grid = [{"covariance": ["ols", "wlsv"]}, {"covariance__shrinkage": [0.3]}]
    search = GridSearchCV(rc.MinTReconciler(hierarchy), grid, cv=TimeSeriesSplit(2), n_jobs=n_jobs)
    scores = search.fit(errors).cv_results_["mean_test_score"]
    assert_close(search.fit(actuals - errors, actuals).cv_results_["mean_test_score"], scores)
    folds = [
        1
        - avg_rel_mse(
            0 * errors[test],
            errors[test] @ oracle.mint_matrix("wlsv", errors[train], hierarchy).T,
            errors[test],
        )
        for train, test in TimeSeriesSplit(2).split(errors)
    ]
    assert scores[1] == pytest.approx(np.mean(folds))
    for data in ((errors,), (actuals - errors, actuals)):
        result = cross_validate(
            rc.MinTReconciler(hierarchy, "wlsv"), *data, cv=TimeSeriesSplit(2), n_jobs=n_jobs
        )
        assert_close(result["test_score"], folds)


def test_pipelines_are_scored_end_to_end(problem):
    hierarchy, errors, actuals, base = problem
    plain, own = (
        Pipeline(two_sides(hierarchy)).fit(errors),
        rc.ReconcilerPipeline(two_sides(hierarchy)),
    )
    result = own.fit(actuals - errors, actuals).transform(base)
    assert hierarchy.incoherence(result) < 1e-10
    assert_close(plain.transform(base), result)
    assert_close(base @ own.projection_matrix().T, result)
    expected = 1 - avg_rel_mse(actuals[:3], result, base)
    for data in ((base, actuals[:3]), (actuals[:3] - base,)):
        assert own.score(*data) == pytest.approx(expected)
        assert skill_scorer(plain, *data) == pytest.approx(expected)
    search = GridSearchCV(own, {"time__covariance": ["ols", "wlsh"]}, cv=2, error_score="raise")
    assert search.fit(errors).transform(base).shape == base.shape
    assert clone(own).set_output(transform="pandas").fit(errors).transform(base).shape == base.shape


def test_a_later_step_learns_from_what_is_left(problem):
    hierarchy, errors, _, _ = problem
    steps = [two_sides(hierarchy)[0], ("all", rc.MinTReconciler(hierarchy, "wls"))]
    pipeline = rc.ReconcilerPipeline(steps).fit(errors)
    left = errors @ pipeline[0].projection_matrix().T
    assert_close(pipeline[1].covariance_estimator_.operator_.diagonal(), np.mean(left**2, axis=0))


def test_scorers_select_and_weight_levels():
    fitted, errors = rc.MinTReconciler(TOTAL, "ols").fit(), np.array([[4.0, 1.0, -3.0]])
    ratios = (np.array([2, 3, -1]) / errors[0]) ** 2
    assert make_skill_scorer(levels=["level0"])(fitted, errors) == pytest.approx(1 - ratios[0])
    weighted = make_skill_scorer("mae", levels={"level0": 3, "bottom": 1})(fitted, errors)
    assert weighted == pytest.approx(1 - ratios[0] ** (3 / 8) * (ratios[1] * ratios[2]) ** (1 / 16))


def test_a_bounded_reconciler_warns_when_scored_on_residuals():
    with pytest.warns(ReconcileWarning, match="without its limits"):
        score = rc.MinTReconciler(TOTAL, "ols", nonnegative=True).fit().score([[4, 1, -3]])
    assert score == rc.MinTReconciler(TOTAL, "ols").fit().score([[4, 1, -3]])


def test_feature_names_and_labels_learnt_at_fit():
    unnamed = rc.MinTReconciler(rc.CrossSectionalHierarchy([[1, 1]]), "wls", immutable="sum")
    unnamed.fit(pd.DataFrame([[1, 1, 1]], columns=["sum", "p", "q"]))
    assert (
        list(unnamed.get_feature_names_out())
        == list(unnamed.feature_names_in_)
        == ["sum", "p", "q"]
    )
    base = pd.DataFrame({"q": [5], "sum": [12], "p": [4]}, index=["May"])
    assert unnamed.transform(base).round(12).to_dict("index") == {
        "May": {"q": 6.5, "sum": 12, "p": 5.5}
    }
    named = rc.MinTReconciler(TOTAL, "ols").set_output(transform="pandas")
    assert list(clone(named).fit().transform([[12, 4, 5]]).columns) == ["T", "A", "B"]


def test_displaying_builds_no_dense_matrix(problem, monkeypatch):
    hierarchy, errors, _, _ = problem
    fitted = rc.MinTReconciler(hierarchy).fit(errors)
    monkeypatch.setattr(StructuredMatrix, "to_dense", lambda _: pytest.fail("It was built."))
    for estimator in (fitted, fitted.covariance_estimator_, rc.MinTReconciler(hierarchy)):
        assert type(estimator).__name__ in estimator_html_repr(estimator)
        assert "fit" in dir(estimator)


def test_outside_and_home_made_covariances(problem):
    class Cubed(CovarianceEstimator):
        def estimate(self, residuals, hierarchy):
            return DiagonalMatrix(np.abs(residuals**3).mean(axis=0))

    hierarchy, errors, _, base = problem
    summing = hierarchy.summing_matrix.toarray()
    for estimator in (OAS(), Cubed(), ShrinkageCovariance(assume_centered=False)):
        expected = base @ oracle.projection(summing, clone(estimator).fit(errors).covariance_).T
        assert_close(rc.MinTReconciler(hierarchy, estimator).fit(errors).transform(base), expected)
        assert not hasattr(estimator, "covariance_")
    assert_close(
        ShrinkageCovariance(0, assume_centered=False).fit(errors).covariance_, np.cov(errors.T)
    )

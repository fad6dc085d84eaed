"""How `AutoReconciler` chooses."""

import numpy as np
import oracle
import pytest
from oracle import KINDS, assert_close, random_problem
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_predict
from small_problems import random_history

import reconcile as rc
from reconcile.datasets import make_retail
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import avg_rel_mse


def assert_near_the_best(auto, errors):
    best = max(member.score(errors) for member in auto.reconcilers_)
    assert auto.score(errors) >= best - 0.02


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_rows", [1, 5, 200])
def test_auto_beats_the_mean_of_its_candidates_and_says_what_it_chose(kind, n_rows):
    hierarchy, errors, _ = random_problem(kind, 0, n_rows + 500)
    auto = rc.AutoReconciler(hierarchy).fit(errors[:n_rows])
    scores = [member.score(errors[n_rows:]) for member in auto.reconcilers_]
    assert auto.score(errors[n_rows:]) >= np.mean(scores) - 1e-9
    assert auto.cv_results_["weight"].sum() == pytest.approx(1)
    assert "\n" not in auto.summary()
    assert auto.cv_results_["candidate"][np.argmax(auto.cv_results_["weight"])] in auto.summary()


@pytest.mark.parametrize("kind", KINDS)
def test_auto_is_near_the_best_of_its_candidates(kind):
    hierarchy, errors, _ = random_problem(kind, 0, 700)
    assert_near_the_best(rc.AutoReconciler(hierarchy).fit(errors[:200]), errors[200:])


@pytest.mark.parametrize("kind", ["temporal", "cross_temporal"])
@pytest.mark.parametrize("seed", range(3))
def test_auto_is_near_the_best_along_time_on_errors_from_one_origin(kind, seed):
    hierarchy, errors, _ = random_problem(kind, seed, 700)
    shape = (700, hierarchy.n_bottom // hierarchy.period, hierarchy.period)
    walks = np.random.default_rng(seed).normal(size=shape).cumsum(axis=2)
    errors = errors + hierarchy.aggregate(walks.reshape(700, -1))
    auto = rc.AutoReconciler(hierarchy).fit(errors[:200])
    assert_near_the_best(auto, errors[200:])
    for name in ("wlsv", "acov", "shr"):
        alone = rc.MinTReconciler(hierarchy, name).fit(errors[:200])
        assert auto.score(errors[200:]) >= alone.score(errors[200:]) - 0.02


@pytest.mark.parametrize(
    ("kind", "candidates"),
    [
        ("temporal", ["wlsv", "acov", "shr", "wishart", "sam"]),
        ("cross_temporal", ["wlsv", "acov", "shr", "bdshr"]),
    ],
)
def test_auto_is_near_the_best_along_time_of_candidates_that_are_given(kind, candidates):
    hierarchy, errors, _ = random_problem(kind, 0, 700)
    auto = rc.AutoReconciler(hierarchy, candidates=candidates).fit(errors[:200])
    assert_near_the_best(auto, errors[200:])


def test_auto_leaves_its_start_on_real_evidence_alone():
    hierarchy, rng = rc.TemporalHierarchy(4), np.random.default_rng(0)
    shocks, noise = rng.normal(size=(300, 4)), 0.3 * rng.normal(size=(300, 7))
    one_step = rc.AutoReconciler(hierarchy).fit(hierarchy.aggregate(shocks) + noise)
    assert one_step.weights_.tolist() == pytest.approx([1 / 3] * 3)

    errors = rng.normal(size=(300, 3)) * [10, 1, 1]
    for rows, weight in ((errors, 0.0), (rng.normal(size=(12, 3)), 0.5)):
        auto = rc.AutoReconciler(oracle.TOTAL, candidates=["ols", "wls"]).fit(rows)
        assert auto.cv_results_["weight"][0] == pytest.approx(weight, abs=0.1)


def test_auto_scores_are_those_of_held_out_rows():
    hierarchy, base, actual = random_history()
    candidates = ["ols", "shr", rc.TopDownReconciler()]
    auto = rc.AutoReconciler(hierarchy, candidates=candidates, combine=False, n_jobs=2).fit(
        base, actual
    )
    methods = [
        rc.MinTReconciler(hierarchy, "ols"),
        rc.MinTReconciler(hierarchy),
        rc.TopDownReconciler(hierarchy),
    ]
    scores = [
        1 - avg_rel_mse(actual, cross_val_predict(m, base, actual, cv=KFold(5)), base)
        for m in methods
    ]
    assert_close(auto.cv_results_["mean_test_score"], scores)
    assert_close(auto.transform(base), methods[np.argmax(scores)].fit(base, actual).transform(base))
    with pytest.warns(ReconcileWarning, match="Left out 'TopDownReconciler'"):
        assert "cannot learn from residuals" in auto.fit(actual - base).summary()


def test_auto_passes_on_its_limits():
    hierarchy, errors, base = random_problem("cross_temporal", 0, 20, 0.5)
    limits = {"nonnegative": True, "bounds": (None, {"a/b@k1": 1.5}), "immutable": [0]}
    result = rc.AutoReconciler(hierarchy, **limits).fit(errors).transform(base := np.abs(base))
    assert result.min() == 0
    assert result[:, hierarchy.bottom].max() <= 1.5
    assert np.array_equal(result[:, 0], base[:, 0])
    assert hierarchy.incoherence(result) < 1e-10


@pytest.mark.parametrize("kind", KINDS)
def test_rows_without_errors_change_neither_the_choice_nor_the_summary(kind):
    hierarchy, errors, _ = random_problem(kind, 0, 20)
    padded = np.vstack([np.full((80, errors.shape[1]), np.nan), errors])
    summary = rc.AutoReconciler(hierarchy).fit(padded).summary()
    assert "On 20 rows" in summary
    assert summary == rc.AutoReconciler(hierarchy).fit(errors).summary()


def test_a_splitters_folds_count_only_the_rows_with_errors():
    hierarchy, errors, _ = random_problem(next(iter(KINDS)), 0, 10)
    padded = np.vstack([np.full((40, errors.shape[1]), np.nan), errors])
    given = rc.AutoReconciler(hierarchy, cv=TimeSeriesSplit(9)).fit(padded)
    expected = rc.AutoReconciler(hierarchy, cv=[(np.arange(5), np.arange(5, 10))]).fit(errors)
    assert given.summary() == expected.summary()


def test_a_warning_inside_a_search_points_at_the_users_line():
    data = make_retail(n_history=20)
    search = GridSearchCV(rc.MinTReconciler(data.hierarchy), {"covariance": ["sam"]}, cv=2)
    with pytest.warns(ReconcileWarning, match="singular") as caught:
        search.fit(data.residuals)
    assert {warning.filename for warning in caught} == {__file__}

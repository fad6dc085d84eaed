import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem
from scipy import stats
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, TimeSeriesSplit, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import avg_rel_mse
from reconcile.model_selection import backtest, rolling_origins


def history(kind="crossed", n_rows=60):
    hierarchy, errors, _ = random_problem(kind, 0, n_rows)
    actual = hierarchy.aggregate(
        np.random.default_rng(1).normal(20, 5, (n_rows, hierarchy.n_bottom))
    )
    return hierarchy, actual - errors, actual


def test_backtest_scores_ranks_and_failures():
    hierarchy, base, actual = history()
    methods = {name: rc.MinTReconciler(hierarchy, name) for name in ("ols", "shr", "wishart")}
    with pytest.warns(ReconcileWarning, match="'wishart' failed"):
        result = backtest(methods, rolling_origins(base, actual, initial=40, horizon=10), n_jobs=2)
    expected = np.vstack(
        [
            base[cut : cut + 10] @ oracle.mint_matrix("shr", (actual - base)[:cut], hierarchy).T
            for cut in (40, 50)
        ]
    )
    assert_close(result.forecasts["shr"], expected)
    assert_close(
        result.table()["avg_rel_mse"][1:], [avg_rel_mse(actual[40:], expected, base[40:]), np.nan]
    )
    assert len(result.table(["level", "horizon"])) == 3 * len(hierarchy.levels) * 10
    assert result.failures["origin"].tolist() == [0, 1]

    losses = [
        np.mean((table - actual[40:]) ** 2, axis=0)
        for table in (base[40:], result.forecasts["ols"], expected)
    ]
    assert_close(result.friedman(), stats.friedmanchisquare(*losses))
    ranks = result.nemenyi().set_index("method").loc[["base", "ols", "shr"]]
    assert_close(ranks["mean_rank"], stats.rankdata(losses, axis=0).mean(axis=1))
    # 2.343 is the tabulated Nemenyi value for three methods at 5%.
    assert_close(
        ranks["upper"] - ranks["lower"], [2.343 * np.sqrt(2 / hierarchy.n_nodes)] * 3, 1e-3
    )


def test_friedman_corrects_for_ties():
    from reconcile.model_selection._ranks import friedman

    losses = np.random.default_rng(0).integers(3, size=(20, 4))
    assert_close(friedman(stats.rankdata(losses, axis=1)), stats.friedmanchisquare(*losses.T))


def test_no_origin_sees_later_rows():
    rows = np.arange(7)[:, None]
    cuts = [
        [part.ravel().tolist() for part in origin[1::2]]
        for origin in rolling_origins(rows, rows, initial=3, horizon=2, window=4)
    ]
    assert cuts == [[[0, 1, 2], [3, 4]], [[1, 2, 3, 4], [5, 6]]]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_rows", [1, 5, 200])
def test_auto_is_near_the_best_of_its_candidates(kind, n_rows):
    hierarchy, errors, _ = random_problem(kind, 0, n_rows + 500)
    auto = rc.AutoReconciler(hierarchy).fit(errors[:n_rows])
    scores = [member.score(errors[n_rows:]) for member in auto.reconcilers_]
    has_evidence = n_rows > 5 and "temporal" not in kind  # These errors look one step ahead.
    assert auto.score(errors[n_rows:]) >= (
        max(scores) - 0.02 if has_evidence else np.mean(scores) - 1e-9
    )
    assert auto.cv_results_["weight"].sum() == pytest.approx(1)
    assert "\n" not in auto.summary()
    assert auto.cv_results_["candidate"][np.argmax(auto.cv_results_["weight"])] in auto.summary()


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
    hierarchy, base, actual = history()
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


def test_cross_validated_shrinkage_follows_the_truth():
    hierarchy, correlated, _ = random_problem("temporal", 0, 2000)
    independent = np.random.default_rng(0).normal(size=(30, hierarchy.n_nodes))
    chosen = [
        ShrinkageCovariance("cv").fit(e, hierarchy=hierarchy).shrinkage_
        for e in (correlated, independent)
    ]
    assert chosen[0] <= 0.08 < 0.6 <= chosen[1]


def test_erm_is_ridge_regression_towards_mint():
    for n_rows in (20, 200):
        hierarchy, base, actual = history("tree", n_rows)
        start = oracle.mint_matrix("shr", actual - base, hierarchy)[hierarchy.bottom]
        penalty = 0.5 * hierarchy.n_nodes * np.diag(np.mean(base**2, axis=0))
        change = np.linalg.solve(
            base.T @ base + penalty, base.T @ (actual[:, hierarchy.bottom] - base @ start.T)
        )
        fitted = rc.ERMReconciler(hierarchy, alpha=0.5).fit(base, actual)
        assert_close(fitted.weight_matrix(), start + change.T)


def test_erm_beats_mint_on_biased_forecasts_and_matches_it_otherwise():
    hierarchy, base, actual = history("tree", 400)
    for factor, margin in ((0.8, 0.3), (1.0, -0.02)):
        past, future = (factor * base[:100], actual[:100]), (factor * base[100:], actual[100:])
        erm, mint = (
            kind(hierarchy).fit(*past).score(*future)
            for kind in (rc.ERMReconciler, rc.MinTReconciler)
        )
        assert 1 - erm < (1 - margin) * (1 - mint)


@pytest.fixture
def regression():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 2))
    return features, TOTAL.aggregate(np.sin(features) + 0.3 * rng.normal(size=(60, 2)))


def test_the_regressor_learns_from_out_of_fold_errors(regression):
    features, targets = regression
    tree = DecisionTreeRegressor(random_state=0)
    errors = np.vstack(
        [
            targets[b] - tree.fit(features[a], targets[a]).predict(features[b])
            for a, b in TimeSeriesSplit(5).split(features)
        ]
    )
    fitted = rc.ReconciledRegressor(tree, rc.MinTReconciler(TOTAL, "wls")).fit(
        features, targets[:, 1:]
    )
    assert_close(
        fitted.reconciler_.covariance_estimator_.operator_.diagonal(), np.mean(errors**2, axis=0)
    )


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_regressor_with_frames_and_a_single_target_model(regression, frame):
    features, targets = regression
    model = rc.ReconciledRegressor(
        GradientBoostingRegressor(n_estimators=5, random_state=0), rc.MinTReconciler(TOTAL)
    )
    expected = model.fit(features, targets).predict(features)
    assert (
        TOTAL.incoherence(model.predict_base(features)) > 0.01 > 1e9 * TOTAL.incoherence(expected)
    )
    y = frame({"B": targets[:, 2], "T": targets[:, 0], "A": targets[:, 1]})
    result = model.fit(features, y).predict(features)
    assert (type(result), list(result.columns)) == (frame, ["B", "T", "A"])
    assert_close(result.to_numpy(), expected[:, [2, 0, 1]])
    gain = 1 - avg_rel_mse(y, result, model.predict_base(features))
    assert rc.metrics.skill_scorer(model, features, y[["B", "A"]]) == pytest.approx(gain)
    grid = {"reconciler__covariance": ["ols", "shr"], "estimator": [LinearRegression()]}
    assert GridSearchCV(model, grid, cv=2).fit(features, y[["B", "A"]]).best_score_ > 0.5

"""`ReconciledRegressor` around scikit-learn's models."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.tree import DecisionTreeRegressor

import reconcile as rc
from reconcile.metrics import avg_rel_mse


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

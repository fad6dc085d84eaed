"""Scores of point forecasts, against values worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close

import reconcile as rc
from reconcile import metrics

NAN = np.nan
ACTUAL = np.zeros((2, 3))
BASE = np.array([[2, 1, 3], [2, -1, 1.0]])
FORECAST = np.array([[1, 2, 1], [-1, 2, 2.0]])


@pytest.mark.parametrize(
    ("metric", "expected"),
    [
        (metrics.avg_rel_mse, (1 / 4 * 4 * 1 / 2) ** (1 / 3)),
        (metrics.avg_rel_rmse, 0.5 ** (1 / 6)),
        (metrics.avg_rel_mae, 0.75 ** (1 / 3)),
        (metrics.rrmse, 100 * (np.sqrt(15 / 20) - 1)),
        (metrics.rsd, 100 * (np.sqrt(2.5 / 4) - 1)),
    ],
)
def test_relative_metrics(metric, expected):
    assert metric(ACTUAL, FORECAST, BASE) == pytest.approx(expected)
    frames = [pd.DataFrame(table, columns=TOTAL.names) for table in (ACTUAL, FORECAST, BASE)]
    assert metric(frames[0], frames[1].iloc[:, ::-1], frames[2]) == pytest.approx(expected)


def test_scaled_errors():
    history = [[0, 0, 5], [2, 1, 5], [0, 4, 5], [4, NAN, 5]]
    assert metrics.mase(ACTUAL, FORECAST, history) == pytest.approx((3 / 8 + 1) / 2)
    assert metrics.rmsse(ACTUAL, FORECAST, history) == pytest.approx((8**-0.5 + 2 / 5**0.5) / 2)
    assert metrics.mase(ACTUAL, FORECAST, history, season=2) == pytest.approx((1 + 0.5) / 2)


def test_gaps_zeros_and_clipping():
    assert metrics.avg_rel_mse([[0, 0], [NAN, 0]], [[1, 5], [9, 5]], [[2, 0], [1, 0]]) == 0.25
    assert metrics.avg_rel_mse([[0, 0]], [[0, 1]], [[1, 1]]) == pytest.approx(0.01)
    assert np.isnan(metrics.avg_rel_mse([[0]], [[1]], [[0]]))
    assert np.isnan(metrics.rrmse([[0]], [[1]], [[0]]))


def test_breakdowns_are_tidy():
    table = metrics.avg_rel_mse(ACTUAL, FORECAST, BASE, hierarchy=TOTAL, by=["level", "horizon"])
    assert table.iloc[:, :2].to_numpy().tolist() == [
        ["level0", 1],
        ["level0", 2],
        ["bottom", 1],
        ["bottom", 2],
    ]
    assert_close(table["avg_rel_mse"], [0.25, 0.25, 2 / 3, 4])
    assert_close(
        metrics.skill_score(table, table.assign(avg_rel_mse=2))["skill"], [7 / 8, 7 / 8, 2 / 3, -1]
    )
    both = rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(2))
    errors = np.array([[1, 2, 3, 4, 5, 6, 4, 5, 6]])
    table = metrics.avg_rel_mae(
        0 * errors, errors, errors**0, hierarchy=both, by=["series_level", "order", "slot"]
    )
    assert_close(table["avg_rel_mae"], [1, 2, 3, 4, 5, 6])
    assert table.iloc[-1, :3].tolist() == ["bottom", 1, 2]


def test_rounding_does_not_make_a_constant_vary():
    assert np.isnan(metrics.mase([[1]], [[0.5]], [[0.3], [0.1 + 0.2], [0.3]]))
    draws = TOTAL.aggregate(np.column_stack([np.full(30, 0.1), np.arange(30.0)]))
    with pytest.raises(ValueError, match="do not vary"):
        metrics.log_score([[1.0, 0.5, 0.5]], draws, hierarchy=TOTAL)


def test_a_missing_residual_is_not_a_perfect_forecast():
    rng = np.random.default_rng(0)
    errors = TOTAL.aggregate(rng.normal(size=(800, 2))) + 0.05 * rng.normal(size=(800, 3))
    errors[:600, 2] = np.nan
    assert abs(rc.BottomUpReconciler(TOTAL).fit().score(errors)) < 0.02
    assert abs(rc.AutoReconciler(TOTAL).fit(errors).cv_score_) < 0.02
    assert rc.BottomUpReconciler(TOTAL).fit().score(errors) == pytest.approx(
        rc.BottomUpReconciler(TOTAL).fit().score(errors[600:]), abs=0.002
    )

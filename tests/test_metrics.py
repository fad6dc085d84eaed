"""Metrics against values worked out by hand, SciPy and scoringrules."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from oracle import TOTAL, assert_close
from scipy import stats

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


@pytest.fixture
def drawn():
    rng = np.random.default_rng(0)
    return TOTAL.aggregate(rng.normal(size=(4, 2))), TOTAL.aggregate(
        rng.normal(size=(120, 2))
    ).reshape(30, 4, 3)


def test_scores_of_draws(drawn):
    actual, draws = drawn
    by_row = draws.swapaxes(0, 1)
    crps = scoringrules.crps_ensemble(actual, np.moveaxis(draws, 0, -1), estimator="nrg")
    assert metrics.crps(actual, draws) == pytest.approx(crps.mean())
    assert metrics.energy_score(actual, draws) == pytest.approx(
        scoringrules.es_ensemble(actual, by_row).mean()
    )
    expected = scoringrules.vs_ensemble(actual, by_row, p=0.5).mean()
    assert metrics.variogram_score(actual, draws) == pytest.approx(expected)
    by_level = metrics.energy_score(actual, draws, hierarchy=TOTAL, by="level")["energy_score"]
    assert by_level[0] == pytest.approx(crps[:, 0].mean())
    reversed_frame = pd.DataFrame(actual[:, ::-1], columns=["B", "A", "T"])
    assert metrics.crps(
        reversed_frame, draws[..., ::-1], hierarchy=TOTAL, levels=[0]
    ) == pytest.approx(by_level[0])


def test_log_score(drawn):
    actual, draws = drawn
    densities = [
        stats.multivariate_normal(own.mean(axis=0), np.cov(own.T)).logpdf(observed)
        for observed, own in zip(actual[:, 1:], draws[..., 1:].swapaxes(0, 1), strict=True)
    ]
    assert metrics.log_score(actual, draws, hierarchy=TOTAL) == pytest.approx(-np.mean(densities))
    with pytest.raises(ValueError, match="do not add up"):
        metrics.log_score(actual, draws + 1, hierarchy=TOTAL)


def test_scores_of_quantiles_and_intervals(drawn):
    actual, draws = drawn
    lower, upper = np.quantile(draws, [0.2, 0.8], axis=0)
    expected = scoringrules.interval_score(actual, lower, upper, 0.4).mean()
    assert metrics.interval_score(actual, lower, upper, 0.6) == pytest.approx(expected)
    assert metrics.pinball_loss(actual, [lower, upper], [0.2, 0.8]) == pytest.approx(expected / 10)
    assert metrics.interval_coverage(
        [[1, 2, 3, NAN]], [[1, 0, 0, 0]], [[1, 1, 5, 0]]
    ) == pytest.approx(2 / 3)

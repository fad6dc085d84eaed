"""Scores of draws, quantiles and intervals, against SciPy and scoringrules."""

import numpy as np
import pandas as pd
import pytest
import scoringrules
from oracle import TOTAL
from scipy import stats

from reconcile import metrics

NAN = np.nan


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

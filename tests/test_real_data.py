"""A quick subset of `benchmarks.accuracy`."""

import pytest

from benchmarks import accuracy, real_data
from reconcile.probabilistic import BootstrapReconciler, ConformalReconciler, GaussianReconciler

pytestmark = pytest.mark.usefixtures("data_folder")


def check(data, expected):
    assert accuracy.scores(data, expected) == pytest.approx(expected, abs=accuracy.TOLERANCE)


@pytest.mark.parametrize(
    "name", ["shr along the cross-section", "acov", "bdshr", "iterative acov + shr"]
)
@pytest.mark.filterwarnings("ignore:In row")  # A few origins do have a wild forecast.
def test_gdp(name):
    check(real_data.gdp(), {name: accuracy.GDP[name][1]})


def test_tourism():
    check(real_data.tourism(), {name: accuracy.TOURISM[name] for name in ("wlsv", "shr", "bdshr")})


@pytest.mark.parametrize("days", accuracy.ELECTRICITY)
def test_electricity(days):
    check(real_data.electricity(days), accuracy.ELECTRICITY[days])


@pytest.mark.parametrize("wrapper", [GaussianReconciler, BootstrapReconciler, ConformalReconciler])
def test_electricity_intervals(wrapper):
    scores = accuracy.interval_scores(wrapper, n_samples=100)
    assert 0.87 <= scores.pop("coverage") <= 0.93
    assert all(skill > 0 for skill in scores.values())

"""A forecast of zero is certain where a series is shut, and not where it merely sells rarely."""

import numpy as np
import pandas as pd
import pytest

from reconcile import ReconciledForecaster

pytestmark = pytest.mark.filterwarnings("ignore:.*lie above their intervals")


def next_year(values):
    months = pd.date_range("2020-01-01", periods=len(values), freq="MS")
    table = pd.DataFrame(values, months).rename_axis(index="ds", columns="item").stack()
    model = ReconciledForecaster(structure="item", freq="MS", coverage=0.9, closed=False)
    return model.fit(table.reset_index(name="y")).predict(12).dropna(subset="item")


@pytest.mark.parametrize("n_years", [2, 3])
def test_the_empty_months_of_slow_sellers_are_covered(n_years):
    rate = 0.6
    ahead = next_year(np.random.default_rng(0).poisson(rate, (12 * n_years, 40)))
    upper = ahead.loc[ahead["forecast"] == 0, "forecast-hi-90"]
    assert len(upper) > 20
    # An interval of [0, 0] would cover 55%, and one of [0, 1] covers 88%.
    assert (upper >= 1).mean() > 0.8


def test_the_empty_months_of_a_seasonal_item_stay_certain():
    is_open = np.arange(36) % 12 < 8
    ahead = next_year(np.random.default_rng(0).poisson(20, (36, 2)) * is_open[:, None])
    assert (ahead.loc[ahead["ds"].dt.month > 8, "forecast-hi-90"] == 0).all()


def test_a_shut_day_takes_no_part_of_its_weeks_change():
    days = pd.date_range("2023-01-02", periods=182)
    rng = np.random.default_rng(0)
    level = 50 + 20 * np.sin(np.arange(len(days)) / 20)
    sales = {"A": rng.poisson(level) * (days.day_of_week < 6), "B": rng.poisson(level)}
    table = pd.DataFrame(sales, days).rename_axis(index="ds", columns="shop").stack()
    model = ReconciledForecaster(structure="shop", freq="D", grains=["week"])
    ahead = model.fit(table.reset_index(name="y")).predict(7).fillna({"shop": "all"})
    by_day = ahead[ahead["grain"] == "day"].pivot(index="ds", columns="shop", values="forecast")
    week = ahead[ahead["grain"] == "week"].set_index("shop")
    assert by_day["A"].iloc[-1] == 0
    np.testing.assert_allclose(by_day["all"], by_day["A"] + by_day["B"])
    np.testing.assert_allclose(week["forecast"][by_day.columns], by_day.sum())
    causes = model.explain(7, "A", week["ds"]["A"], grain="week")
    assert causes["change"].sum() == pytest.approx(week["forecast"]["A"] - week["base"]["A"])

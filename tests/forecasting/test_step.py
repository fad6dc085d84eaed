"""The step from one date of a history to the next, and how its dates are spelt."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from two_shops import assumed, days, months, of_shop, recent_mean, shop_forecaster, two_shops

from reconcile.exceptions import AssumptionWarning

ON_THE_30TH = pd.DatetimeIndex([day + pd.DateOffset(day=30) for day in months(39, "2021-04-01")])


@pytest.mark.parametrize(
    ("dates", "freq"),
    [
        (pd.date_range("2023-01-01", periods=30, freq="2W"), "W"),
        (pd.date_range("2023-01-01", periods=5, freq="2W"), "W"),
        (pd.date_range("2023-01-01", periods=40, freq="2W").delete([7, 20, 21]), "W"),
        (pd.date_range("2023-01-01", periods=30, freq="SMS"), "D"),
        (pd.date_range("2023-01-01", periods=30, freq="QS"), "MS"),
        (pd.date_range("2023-01-01", periods=30, freq="2h"), "h"),
        (months(14), "D"),
        (months(14).insert(4, pd.Timestamp("2021-04-02")), "D"),
        (pd.date_range("2023-01-01", periods=30, freq="W").insert(1, "2023-01-02"), "D"),
        (pd.date_range("2023-01-01", periods=30, freq="2W").insert(1, "2023-01-08"), "W"),
        (np.arange(0, 60, 3), 1),
        ((months(14) - pd.Timestamp("1899-12-30")).days, 1),
    ],
)
def test_a_freq_that_is_finer_than_the_dates_is_refused(dates, freq):
    with pytest.raises(ValueError, match="Check freq") as caught:
        shop_forecaster(freq=freq).fit(two_shops(dates))
    assert caught.value.override == "freq"


def test_absent_says_that_the_weeks_between_are_zeros():
    table = two_shops(pd.date_range("2023-01-01", periods=30, freq="2W"))
    result = shop_forecaster(freq="W", absent="zero").fit(table).predict(1)
    assert of_shop(result, "A") == pytest.approx(50, abs=1)


def test_market_days_are_daily_sales():
    dates = days(140)
    table = two_shops(dates[dates.day_of_week.isin([0, 2, 4])])
    assert len(shop_forecaster(freq="D").fit(table).predict(7)) == 21


@pytest.mark.parametrize("grains", [None, "quarter"])
@pytest.mark.parametrize(
    ("dates", "freq"),
    [
        (ON_THE_30TH, "MS"),
        (ON_THE_30TH, "ME"),
        (pd.date_range("2021-04-01", periods=39, freq="BME"), "ME"),
        (pd.date_range("2021-04-01", periods=39, freq="BME"), "BME"),
        (pd.date_range("2021-04-01", periods=39, freq="BMS"), "MS"),
    ],
)
@pytest.mark.parametrize("h", [1, 5])
def test_months_keep_their_place_in_the_month(dates, freq, grains, h):
    fitted = shop_forecaster(freq=freq, grains=grains).fit(two_shops(dates[:-h]))
    result = fitted.predict(h)
    if grains:
        assert of_shop(result.query("grain == 'quarter'"), "A") == pytest.approx(300, abs=3)
        result = result.query("grain == 'month'")
    assert list(of_shop(result, "A", "ds")) == list(dates[-h:].to_numpy())
    assert of_shop(result, "A") == pytest.approx(100, abs=2)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_small_integers_count_on_past_their_type(kind):
    table = two_shops(np.arange(30, 127, dtype=np.int8))
    result = shop_forecaster(freq=1).fit(kind(table)).predict(3)
    assert list(result["ds"][:3]) == [127, 128, 129]


@pytest.mark.parametrize(
    "spelling", ["%m/%d/%Y", "%d.%m.%Y", "%d %B %Y", "%Y-%m", "%b-%y", "%YM%m", "%Y%m%d"]
)
def test_text_dates_give_what_timestamps_give(spelling):
    dates = pd.date_range("2021-01-31", periods=36, freq="ME")
    rising = {"A": np.arange(100, 136), "B": 50}
    expected = shop_forecaster().fit(two_shops(dates, **rising)).predict(2)
    result = shop_forecaster().fit(two_shops(dates.strftime(spelling), **rising)).predict(2)
    np.testing.assert_allclose(result["forecast"], expected["forecast"])
    assert result["ds"].dt.month.tolist() == [1, 2] * 3


def test_day_numbers_are_dates_beside_an_alias():
    serials = (months(16, "2024-01-01") - pd.Timestamp("1899-12-30")).days
    result = shop_forecaster().fit(two_shops(serials[:14])).predict(2)
    assert list(of_shop(result, "A", "ds")) == list(serials[14:])


def test_the_order_of_day_and_month_is_settled_by_the_history():
    dates = pd.date_range("2021-01-31", periods=36, freq="D")
    fitted = shop_forecaster(freq="D").fit(two_shops(dates.strftime("%d/%m/%Y")))
    assert "day first" in assumed(fitted, "date_order")["text"]
    plan = pd.DataFrame({"shop": ["A"], "ds": "09/03/2021", "plan": 70})
    assert of_shop(fitted.predict(2, plan, fixed="plan"), "A")[1] == pytest.approx(70)


def test_only_an_even_step_settles_first_days_of_months():
    table = two_shops(months(30).strftime("%m/%d/%Y"))
    with pytest.warns(AssumptionWarning, match="month first"):
        result = shop_forecaster().fit(table).predict(1)
    assert result["ds"][0] == pd.Timestamp("2023-07-01")
    with pytest.raises(ValueError, match="day or the month first.*pd.to_datetime"):
        shop_forecaster().fit(two_shops(months(12).strftime("%m/%d/%Y")))


def test_business_hours_are_refused_with_advice_that_works():
    table = two_shops(pd.date_range("2024-01-01", periods=80, freq="bh"))
    with pytest.raises(ValueError, match="use 'h'") as caught:
        shop_forecaster(freq="bh").fit(table)
    assert "end=" not in str(caught.value)
    assert len(shop_forecaster(freq="h", absent="zero").fit(table).predict(2)) == 6


def test_quarters_that_are_numbered_by_year_do_not_count_on():
    quarters = [10 * year + quarter for year in range(2019, 2025) for quarter in (1, 2, 3, 4)]
    with pytest.raises(ValueError, match="start again each year"):
        shop_forecaster(freq=1).fit(two_shops(quarters))


def test_absent_allows_a_yearly_season_that_has_just_begun():
    table = two_shops(days(31, "2022-12-01").append(days(3, "2023-12-01")))
    with pytest.raises(ValueError, match="2023-12-01 lies 335 days after"):
        shop_forecaster(freq="D").fit(table)
    result = shop_forecaster(recent_mean(3), freq="D", absent="zero").fit(table).predict(1)
    assert of_shop(result, "A") == pytest.approx(100, abs=2)

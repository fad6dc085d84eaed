"""How the forecaster reads the dates of a history."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from base_models import median
from oracle import assert_close
from shop_sales import forecaster, require_sums, sales
from sklearn.linear_model import LinearRegression

import reconcile as rc
from reconcile.exceptions import ReconcileWarning


@pytest.mark.parametrize("freq", ["MS", "ME", "W", "B", "h"])
def test_other_frequencies(freq):
    table = sales(60)
    dates = pd.date_range("2019-01-01", periods=63, freq=freq)
    table["ds"] = np.tile(dates[:60], 4)
    grains = {"MS": "quarter", "ME": "quarter", "B": "week"}.get(freq)
    result = forecaster(freq=freq, grains=grains).fit(table).predict(3)
    require_sums(result)
    assert result["ds"][:3].tolist() == dates[60:].tolist()
    with pytest.raises(ValueError, match="freq"):
        forecaster(freq="QS").fit(table)


def test_what_cannot_be_forecast_says_why():
    table = sales(12)
    with pytest.raises(ValueError, match="start again each year"):
        forecaster(freq=1).fit(table.assign(ds=np.tile(202401 + np.arange(12), 4)))
    with pytest.raises(ValueError, match="tz_convert"):
        forecaster().fit(
            table.assign(ds=table["ds"].dt.tz_localize("Europe/Berlin").dt.tz_convert("UTC"))
        )
    with pytest.raises(TypeError, match="not a dict"):
        forecaster(reconciler={"one": rc.MinTReconciler()}).fit(table)
    with pytest.raises(ValueError, match="column 'base' for itself"):
        forecaster(structure="base/shop").fit(table.rename(columns={"region": "base"}))


@pytest.mark.parametrize("library", ["function", "mlforecast"])
@pytest.mark.parametrize("dated", ["period", "first", "fifteenth"])
def test_months_that_the_alias_does_not_date(library, dated):
    from mlforecast import MLForecast

    months = pd.period_range("2020-01", periods=38, freq="M")
    dates = {
        "period": months,
        "first": months.to_timestamp(),
        "fifteenth": months.to_timestamp() + pd.Timedelta(days=14),
    }[dated]
    model = median if library == "function" else MLForecast([LinearRegression()], "MS", [1])

    def forecast(dates, freq):
        table = pd.DataFrame({"shop": ["A", "B"] * 36, "ds": dates[:36].repeat(2)})
        table["y"] = np.random.default_rng(0).poisson(20, 72)
        return forecaster(model, structure="shop", freq=freq).fit(table).predict(2)

    result = forecast(dates, "M")
    assert result["ds"].tolist() == dates[36:].tolist() * 3
    assert_close(result["forecast"], forecast(months.to_timestamp(), "MS")["forecast"])


@pytest.mark.parametrize("kind", ["timestamps", "text", "polars"])
@pytest.mark.parametrize(
    "slip", ["1970-01-01", "2014-04-10", "2025-04-10", "2042-04-10", "2204-04-10", "9999-04-10"]
)
def test_a_mistyped_date_is_an_error_that_names_it(slip, kind):
    table = sales()
    days = table["ds"].to_numpy().astype("datetime64[D]")
    days[5] = slip
    table["ds"] = days.astype(str) if kind == "text" else days.astype("datetime64[ms]")
    with pytest.raises(ValueError, match=slip):
        forecaster().fit(pl.from_pandas(table) if kind == "polars" else table)


def test_two_mistyped_dates_do_not_hide_each_other():
    table = sales()
    table.loc[[5, 9], "ds"] = pd.to_datetime(["2042-04-10", "2204-04-10"])
    with pytest.raises(ValueError, match="2042-04-10"):
        forecaster().fit(table)


def test_a_horizon_beyond_the_last_date_is_refused_with_its_size():
    with pytest.raises(ValueError, match="100,000 periods is too long.* the year 229"):
        forecaster().fit(sales(30)).predict(100_000)


def test_lost_weeks_are_named_but_not_sundays_or_rare_sales():
    table = sales()
    table = table[table["ds"].dt.day_of_week < 6]
    forecaster().fit(table)
    for seed in range(20):
        days = np.flatnonzero(np.random.default_rng(seed).random(700) < 0.05)
        dates = pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D")
        forecaster(structure=None).fit(pd.DataFrame({"ds": dates, "y": 1.0}))
    with pytest.warns(ReconcileWarning, match="2024-01-31 and 2024-03-01, so that stretch"):
        forecaster().fit(table[table["ds"].dt.month != 2])


def test_single_sales_are_to_be_summed_first():
    table = sales()
    table["ds"] += pd.to_timedelta(table.index % 11, "h")
    with pytest.raises(ValueError, match="first sum them by series and period"):
        forecaster().fit(table)


@pytest.mark.parametrize("first", ["2024-06-01", "2024-07-20", "2024-09-08"])
@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_midnight_that_the_clock_skips(first):
    def last(table, h, freq):
        return table.groupby("unique_id").tail(1).loc[lambda own: own.index.repeat(h)]

    midnights = pd.date_range(first, periods=110).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    )
    table = pd.DataFrame({"ds": midnights[:90], "y": np.random.default_rng(0).poisson(9, 90)})
    result = forecaster(last, structure="shop").fit(table.assign(shop="A")).predict(20)
    assert result["ds"].tolist() == midnights[90:].tolist() * 2

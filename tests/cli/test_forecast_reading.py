"""How `reconcile forecast` reads a history: its dates, its gaps and its totals."""

import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from command_line import K, read
from oracle import assert_close

from reconcile.cli.commands import _forecast
from reconcile.forecasting import ForecastOptions

MONTHS = pd.date_range("2022-01-01", periods=36, freq="MS")
DAYS = pd.date_range("2024-01-01", periods=70)


def recent_trend(table, h, freq):
    """Carry each series on from the mean of its last three values, at its overall slope."""
    forecasts = []
    for name, rows in table.groupby("unique_id"):
        dates = pd.date_range(rows["ds"].iloc[-1], periods=h + 1, freq=freq)[1:]
        slope = np.median(np.diff(rows["y"])) if len(rows) > 1 else 0.0
        values = rows["y"].tail(3).mean() + slope * np.arange(1, h + 1)
        forecasts.append(pd.DataFrame({"unique_id": name, "ds": dates, "y": values}))
    return pd.concat(forecasts)


@pytest.fixture
def forecast(cli, monkeypatch):
    """Run the command on a frame or a text, with a quick model in place of the default."""
    options = partial(ForecastOptions, forecaster=recent_trend)
    monkeypatch.setattr(_forecast, "ForecastOptions", options)

    def call(table, *more, horizon=2, structure="k"):
        file = table if isinstance(table, str) else table.to_csv(index=False)
        arguments = ["--structure", structure, "--horizon", str(horizon), *more]
        return cli("forecast", "in", *arguments, file=file)

    return call


def history(dates, **levels):
    """Return steady series with a little noise: by default A at 100 and B at 50."""
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"k": name, "ds": dates, "y": level + rng.normal(0, 0.2, len(dates))})
        for name, level in (levels or {"A": 100, "B": 50}).items()
    ]
    return pd.concat(tables, ignore_index=True)


def pivot(table):
    return table.pivot(index="k", columns="ds", values="y").rename(columns="{:%b %Y}".format)


def by_series(out):
    """Return the forecasts, with a row for each date and the column "all" for the total."""
    return read(out).fillna({"k": "all"}).pivot(index="ds", columns="k", values="forecast")


def assert_near(values, expected):
    np.testing.assert_allclose(values, expected, atol=2)


def notes(err):
    return re.findall("^Note: (.*)", err, re.MULTILINE)


def test_an_ordinary_history_gets_one_note(forecast):
    assert notes(forecast(history(MONTHS))[2]) == [
        "in has 36 months, Jan 2022 to Dec 2024, of 2 series."
    ]


@pytest.mark.parametrize(
    ("spelling", "note"),
    [
        ("%m/%d/%Y", "in: dates such as '01/31/2022' have the month first."),
        ("%d.%m.%Y", "in: dates such as '31.01.2022' have the day first."),
    ],
)
def test_dates_as_text_are_in_time_order(forecast, spelling, note):
    dates = pd.date_range("2022-01-31", periods=36, freq="ME").strftime(spelling)
    _, out, err = forecast(history(dates))
    assert by_series(out).index.tolist() == ["2025-01-31", "2025-02-28"]
    assert note in notes(err)


def test_an_order_that_only_the_even_steps_show_names_its_flag(forecast):
    _, out, err = forecast(history(MONTHS.strftime("%d/%m/%Y")))
    assert by_series(out).index.tolist() == ["2025-01-01", "2025-02-01"]
    assert re.search("taken to have the day first.* --date-order changes this", err)
    assert "first" not in forecast(history(MONTHS.strftime("%d/%m/%Y")), "--date-order", "dmy")[2]


def test_a_spreadsheets_day_numbers_are_dates(forecast):
    months = pd.date_range("2024-01-01", periods=14, freq="MS")
    _, out, err = forecast(history((months - pd.Timestamp("1899-12-30")).days))
    assert by_series(out).index.tolist() == ["2025-03-01", "2025-04-01"]
    assert_near(by_series(out)["all"], 150)
    assert "The numbers in 'ds' are a spreadsheet's day numbers: 45292 is 2024-01-01." in notes(err)


def test_the_first_and_the_fifteenth_are_not_taken_for_days(forecast):
    status, _, err = forecast(history(pd.date_range("2023-01-01", periods=40, freq="SMS")))
    assert status == 2
    assert "no steady step" in err
    assert "pass --absent zero." in err


def test_a_wrong_freq_is_refused_in_the_commands_terms(forecast):
    table = history(pd.date_range("2023-01-01", periods=30, freq="2W"))
    status, _, err = forecast(table, "--freq", "W")
    assert status == 2
    assert "but --freq W. Check --freq." in err
    assert forecast(table, "--freq", "W", "--absent", "zero")[0] == 0


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex([pd.Timestamp("2022-01-30") + pd.DateOffset(months=n) for n in range(27)]),
        pd.date_range("2022-01-01", periods=27, freq="BME"),
    ],
    ids=["the 30th", "business month ends"],
)
def test_months_on_other_days_with_statsforecast(cli, dates):
    file = history(dates[:24]).to_csv(index=False)
    _, out, err = cli("forecast", "in", *K, "--horizon", "3", file=file)
    assert by_series(out).index.tolist() == dates[24:].strftime("%Y-%m-%d").tolist(), err
    np.testing.assert_allclose(by_series(out)["A"], 100, rtol=0.1)


@pytest.mark.parametrize("year", ["2204", "9999"])
def test_a_mistyped_year_is_named(forecast, year):
    table = history(DAYS.strftime("%Y-%m-%d"))
    table.loc[20, "ds"] = f"{year}-01-21"
    status, _, err = forecast(table)
    assert status == 2
    assert f"{year}-01-21" in err


def test_a_blank_future_in_a_pivot_is_forecast(forecast, tmp_path):
    table = history(pd.date_range("2022-01-01", periods=48, freq="MS"))
    table.loc[table["ds"] >= "2025-01-01", "y"] = np.nan
    out = forecast(pivot(table).to_csv(), "--report", "page.html")[1]
    assert by_series(out).index.tolist() == ["2025-01-01", "2025-02-01"]
    page = (tmp_path / "page.html").read_text()
    assert re.search("The history ends at 2024-12-01.* periods after that.</li>", page)


def test_late_rows_are_not_zeros(forecast):
    table = history(MONTHS)[:-2]
    _, out, err = forecast(table)
    assert_near(by_series(out)["B"], 50)
    assert re.search("'k=B'.* taken to be late.* pass --absent zero.\n", err)
    _, out, err = forecast(table, "--absent", "zero")
    assert (by_series(out)["B"] < 25).all()
    assert "late" not in err


def test_a_brand_called_total_is_a_series(forecast):
    _, out, err = forecast(history(MONTHS, Total=10, Shell=50, BP=40))
    assert_near(by_series(out)[["all", "Total", "Shell", "BP"]].iloc[0], [100, 10, 50, 40])
    assert "count as series" in notes(err)[0]
    assert len(notes(err)) == 2


def test_no_markers_keeps_a_brand_that_equals_the_others(forecast):
    table = history(MONTHS, Total=50, Shell=50)
    _, out, err = forecast(table)
    assert_near(by_series(out)["all"], 50)
    assert "pass --no-markers if none does" in err
    _, out, err = forecast(table, "--no-markers")
    assert_near(by_series(out)["all"], 100)
    assert "Total" not in err


def test_a_grand_total_that_is_off_is_skipped_with_its_gap(forecast):
    table = pivot(history(MONTHS)).round()
    table.loc["Grand Total"] = table.sum() + 5000
    _, out, err = forecast(table.to_csv())
    assert_near(by_series(out)["all"], 150)
    assert "disagree with their parts, by as much as 5,000" in err


def test_a_horizon_beyond_the_calendar_is_refused_before_any_fit(forecast, monkeypatch):
    monkeypatch.delattr(_forecast, "FittedMeasures")
    status, _, err = forecast(history(DAYS), horizon=100_000)
    assert status == 2
    assert "A horizon of 100,000 periods is too long" in err


def test_a_key_may_begin_as_our_columns_do(forecast):
    table = history(MONTHS).rename(columns={"k": "forecast_unit"})
    result = read(forecast(table, horizon=1, structure="forecast_unit")[1])
    assert list(result) == ["forecast_unit", "ds", "base", "forecast"]
    assert_near(result["forecast"], [150, 100, 50])


def test_closed_series_can_be_named_or_ruled_out(forecast):
    table = history(DAYS)
    table.loc[(table["k"] == "A") & (table["ds"] >= DAYS[-7]), "y"] = 0
    _, out, err = forecast(table, "--report", "page.html")
    assert_close(by_series(out)["A"], [0, 0])
    assert re.search("'k=A' have stopped.* pass --no-closed.* have closed in --closed", err)
    assert "stopped selling" not in forecast(table, "--no-closed")[2]
    result = by_series(forecast(history(DAYS), "--closed", "B")[1])
    assert_close(result["B"], [0, 0])
    assert_near(result["all"], 100)


def test_the_switch_for_negative_forecasts(forecast):
    table = history(DAYS)
    table.loc[table["k"] == "A", "y"] -= 30 + np.arange(len(DAYS))

    def last_of_a(*more):
        return by_series(forecast(table, *more, horizon=10)[1])["A"].iloc[-1]

    assert last_of_a() == pytest.approx(0, abs=1e-6)
    assert last_of_a("--allow-negative") < -5
    table.loc[0, "y"] = -1
    assert last_of_a() < -5
    assert last_of_a("--nonnegative") == pytest.approx(0, abs=1e-6)


def test_the_report_has_the_history_at_each_grain(forecast, tmp_path):
    table = history(DAYS)
    assert forecast(table, "--grains", "week", "--report", "page.html", horizon=7)[0] == 0
    page = (tmp_path / "page.html").read_text()
    (data,) = json.loads(re.search('application/json">(.*?)</script>', page)[1])
    assert [stretch["name"] for stretch in data["stretches"]] == ["day", "week"]
    assert [stretch["past"][-1] for stretch in data["stretches"]] == ["2024-03-10", "2024-03-04"]
    number = next(number for number, entry in data["series"].items() if entry[0] == "B")
    days, weeks = data["details"][number]["past"]
    sales = table["y"][table["k"] == "B"].to_numpy()
    np.testing.assert_allclose(days, sales[-36:], rtol=1e-4)
    np.testing.assert_allclose(weeks, sales.reshape(-1, 7).sum(axis=1), rtol=1e-4)
    assert "Tried on the last 21 days" in page

"""Dates that are text or numbers are read as the command reads them, and split in time order."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from two_shops import assumed, days, months, of_shop, two_shops

import reconcile as rc
from reconcile.exceptions import AssumptionWarning
from reconcile.tables import DateSplit, aggregate

MONTH_ENDS = pd.date_range("2022-01-31", periods=36, freq="ME")
QUARTERS = pd.period_range("2015Q1", periods=36, freq="Q")
SPELLINGS = {
    "month first": MONTH_ENDS.strftime("%m/%d/%Y"),
    "day first": MONTH_ENDS.strftime("%d.%m.%y"),
    "words": MONTH_ENDS.strftime("%d %B %Y"),
    "month and year": MONTH_ENDS.strftime("%m.%Y"),
    "quarters": QUARTERS.strftime("%YQ%q"),
    "quarter first": QUARTERS.strftime("Q%q %Y"),
    "weeks": pd.date_range("2023-10-02", periods=36, freq="7D").strftime("%G-W%V"),
    "labels": pd.Index([f"H{half} FY{year}" for year in range(2001, 2019) for half in (1, 2)]),
}


def with_forecasts(dates):
    table = aggregate(two_shops(np.arange(len(dates)), noise=5), structure="shop", id=None)
    table["f"] = table["y"] + np.random.default_rng(0).normal(size=len(table))
    return table.assign(step=table["ds"], ds=np.asarray(dates)[table["ds"]])


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_backtest_on_text_is_that_on_period_numbers(spelling, kind):
    table = with_forecasts(SPELLINGS[spelling]).sample(frac=1, random_state=0)
    for past, test in DateSplit(3).split(kind(table)):
        assert table["step"].iloc[past].max() < table["step"].iloc[test].min()
    expected = rc.TableReconciler(structure="shop", models="f", time="step").backtest(table)
    result = rc.TableReconciler(structure="shop", models="f").backtest(kind(table))
    assert list(result["ds"]) == list(expected["ds"])
    np.testing.assert_allclose(result["f"], expected["f"])


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (["01/02/2024", "02/01/2024", "03/05/2024", "04/04/2024"], "day or the month first"),
        (["01/31/2024", "02/29/2024", "13/45/2024", "04/30/2024"], "'13/45/2024' is not a date"),
    ],
)
def test_text_in_doubt_serves_as_labels_but_is_not_split(dates, cause):
    table = with_forecasts(dates)
    reconciler = rc.TableReconciler(rc.BottomUpReconciler(), structure="shop", models="f")
    result = reconciler.fit_transform(table)
    expected = of_shop(table, "A", "f") + of_shop(table, "B", "f")
    np.testing.assert_allclose(of_shop(result, None, "f"), expected)
    for split in (reconciler.backtest, lambda table: list(DateSplit(2).split(table))):
        with pytest.raises(ValueError, match=cause):
            split(table)


def test_labels_that_do_not_show_their_order_are_split_with_a_warning():
    with pytest.warns(AssumptionWarning, match="from 'autumn' to 'winter'"):
        list(DateSplit(2).split(with_forecasts(["spring", "summer", "autumn", "winter"])))


def test_transform_and_explain_read_dates_as_fit_did():
    past = with_forecasts(days(30).strftime("%d/%m/%Y")).drop(columns="step")
    fitted = rc.TableReconciler(structure="shop").fit(past)
    assert assumed(fitted, "date_order")["subject"] == "ds"
    future = with_forecasts(["01/02/2024", "02/02/2024"]).drop(columns=["step", "y"])
    moved = of_shop(fitted.transform(future), "A", "f") - of_shop(future, "A", "f")
    for time in ("01/02/2024", "2024-02-01"):
        assert fitted.explain(future, "A", time)["change"].sum() == pytest.approx(moved[0])


def test_quarters_as_text_make_years():
    table = aggregate(two_shops(SPELLINGS["quarters"], noise=0), structure="shop", grains="year")
    assert list(of_shop(table, "A", "y")) == [400] * 9


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex([day + pd.DateOffset(day=30) for day in months(14, "2024-04-01")]),
        pd.date_range("2024-04-01", periods=14, freq="BME"),
    ],
)
def test_filled_months_keep_their_place_in_the_month(dates):
    table = aggregate(two_shops(dates.delete([2, 3, 10])), structure="shop", fill=True)
    assert list(of_shop(table, "A", "ds")) == list(dates.to_numpy())


@pytest.mark.parametrize("step", ["2D", "3D", "10D"])
def test_a_cycle_counts_the_tables_own_steps(step):
    dates = pd.date_range("2024-01-01", periods=8, freq=step)
    table = aggregate(two_shops(dates, noise=0), structure="shop", period=4, orders=[4, 1])
    assert list(of_shop(table, "A", "y")) == [400] * 2 + [100] * 8
    assert list(of_shop(table, "A", "ds")[:2]) == list(dates[[0, 4]].to_numpy())


def test_small_integers_are_period_numbers():
    table = two_shops(np.arange(-100, 100, dtype=np.int8), noise=0).drop(index=[7, 207])
    summed = aggregate(table, structure="shop", period=4, orders=[4, 1], fill=True)
    assert len(summed) == 3 * 250
    summed["f"] = summed["y"] + 1
    result = rc.TableReconciler(rc.BottomUpReconciler(), structure="shop", order="order")
    assert of_shop(result.fit_transform(summed), None, "f")[0] == 4 * 152


def test_filling_refuses_a_mistyped_year():
    table = two_shops(days(100))
    table.loc[5, "ds"] = pd.Timestamp("2204-01-06")
    with pytest.raises(ValueError, match="2204-01-06"):
        aggregate(table, structure="shop", fill=True)


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin"])
@pytest.mark.parametrize("hour", [9, 12, 17, 23])
def test_a_time_of_day_does_not_move_days_to_another_month(hour, zone):
    dates = days(60) + pd.Timedelta(hours=hour)
    daily = pd.DataFrame({"ds": dates, "grain": "day", "f": np.repeat([10.0, 20.0], [31, 29])})
    monthly = pd.DataFrame({"ds": dates[[30, 59]], "grain": "month", "f": [310.0, 580.0]})
    table = pd.concat([daily, monthly])
    table["ds"] = table["ds"].dt.tz_localize(zone)
    ols = rc.MinTReconciler(covariance="ols")
    reconciler = rc.TableReconciler(ols, structure=None, target=None, grain="grain")
    np.testing.assert_allclose(reconciler.fit_transform(table)["f"], table["f"])


def is_split_in_time(table):
    steps = table["step"].to_numpy()
    return all(steps[past].max() < steps[test].min() for past, test in DateSplit(3).split(table))


@pytest.mark.parametrize(
    "labels",
    [
        MONTH_ENDS.strftime("%b%y"),
        MONTH_ENDS.strftime("%b/%y"),
        QUARTERS.strftime("%qQ%Y"),
        QUARTERS.strftime("Q%q '%y"),
        [f"{week}/{year}" for year in (2022, 2023) for week in range(14, 53)],
        [f"KW {week}/{year}" for year in (22, 23) for week in range(1, 53)],
        [f"FY{year % 100:02d}" for year in range(1990, 2010)],
        days(70).strftime("%b %d"),
    ],
)
def test_labels_that_show_their_year_are_split_in_time(labels):
    assert is_split_in_time(with_forecasts(labels))


@pytest.mark.parametrize("labels", [MONTH_ENDS.strftime("%m/%y"), QUARTERS.strftime("%qQ%y")])
def test_labels_whose_year_is_a_guess_are_split_with_a_warning(labels):
    table = with_forecasts(labels)
    with pytest.warns(AssumptionWarning, match="do not show their order"):
        assert is_split_in_time(table)
    assert is_split_in_time(table.astype({"ds": pd.CategoricalDtype(labels, ordered=True)}))


@pytest.mark.parametrize("spelling", ["%m%Y", "%d%m%Y"])
@pytest.mark.parametrize("kind", [str, int])
def test_numbers_with_the_year_last_are_not_split(spelling, kind):
    table = with_forecasts(MONTH_ENDS.strftime(spelling).astype(kind))
    with pytest.raises(ValueError, match="year last"):
        list(DateSplit(3).split(table))


@pytest.mark.parametrize(
    ("dates", "cause"),
    [
        (pd.date_range("2024-01-01", periods=8, freq="SMS"), "no steady step"),
        ([202351, 202352, 202401, 202402], "start again each year"),
        ([20233, 20234, 20241, 20242], "start again each year"),
    ],
)
def test_filling_makes_up_no_periods(dates, cause):
    with pytest.raises(ValueError, match=cause):
        aggregate(two_shops(dates), structure="shop", fill=True)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
@pytest.mark.parametrize("month_days", [[0, 31], [30, 59]])
def test_local_midnights_that_are_stored_in_utc_keep_their_months(zone, month_days):
    dates = days(60).tz_localize(zone).tz_convert("UTC")
    daily = pd.DataFrame({"ds": dates, "grain": "day", "f": np.repeat([10.0, 20.0], [31, 29])})
    monthly = pd.DataFrame({"ds": dates[month_days], "grain": "month", "f": [310.0, 580.0]})
    table = pd.concat([daily, monthly])
    ols = rc.MinTReconciler(covariance="ols")
    reconciler = rc.TableReconciler(ols, structure=None, target=None, grain="grain")
    np.testing.assert_allclose(reconciler.fit_transform(table)["f"], table["f"])

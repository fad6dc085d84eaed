"""The one check of whether a figure is far from its own past, and every case that it must find."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri
from shop_tables import cutoffs, long, shops, walks

from reconcile import MinTReconciler, ReconciledForecaster
from reconcile._engine import find_surprise
from reconcile.exceptions import ReconcileWarning, UnreliableWarning


def surprises(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ReconcileWarning)
        call(*arguments)
    return [each.message for each in caught if each.message.kind == "surprise"]


def sales(freq="MS", n_periods=48):
    dates = pd.date_range("2020-01-01", periods=n_periods, freq=freq)
    index = pd.MultiIndex.from_product([["A", "B", "C"], dates], names=["shop", "ds"])
    values = np.random.default_rng(0).normal(100, 3, len(index))
    return pd.DataFrame({"y": values}, index).reset_index()


def scaled(table, periods_ago, factor, shop=None):
    is_meant = table["ds"].isin(table["ds"].unique()[-1 - np.array(periods_ago)])
    if shop is not None:
        is_meant &= table["shop"] == shop
    return table.assign(y=table["y"].mask(is_meant, factor * table["y"]))


def forecaster(freq="MS", model=None):
    return ReconciledForecaster(model, structure="shop", freq=freq)


@pytest.mark.parametrize(("freq", "n_periods"), [("MS", 48), ("MS", 14), ("D", 100), ("W", 30)])
@pytest.mark.parametrize("factor", [0.0, 0.3, 2.0, 100.0])
def test_a_last_period_is_named_with_its_value_and_the_usual_range(freq, n_periods, factor):
    table = scaled(sales(freq, n_periods), [0], factor)
    (warning,) = surprises(forecaster(freq).fit, table)
    last = table["ds"].max()
    assert isinstance(warning, UnreliableWarning)
    assert (warning.subject, warning.date) == (["total"], f"{last:%Y-%m-%d}")
    assert warning.value == pytest.approx(table.loc[table["ds"] == last, "y"].sum())
    assert warning.usual == pytest.approx((200, 450), rel=0.05)


def test_the_message_has_the_cell_its_value_and_the_range():
    table = scaled(sales().assign(y=100.0), [0], 100)
    (warning,) = surprises(forecaster().fit, table)
    assert "total at 2023-12-01 is 30,000, where 200 to 450 would be usual" in str(warning)


@pytest.mark.parametrize("factor", [1000, 0.001])
def test_one_series_in_other_units_is_named_before_its_total(factor):
    (warning,) = surprises(forecaster().fit, scaled(sales(), [0], factor, "B"))
    assert warning.subject == ["shop=B"]
    assert warning.value == pytest.approx(100 * factor, rel=0.1)


@pytest.mark.parametrize("n_empty", [1, 2])
def test_last_months_of_zeros_surprise_however_noisy_the_sales(n_empty):
    table = sales()
    table["y"] = np.random.default_rng(0).lognormal(3, 2, len(table))
    (warning,) = surprises(forecaster().fit, scaled(table, range(n_empty), 0))
    assert warning.value == 0
    assert pd.Timestamp(warning.date) in table["ds"].unique()[-n_empty:]


@pytest.mark.parametrize("holiday", [0.0, 0.25])
@pytest.mark.parametrize("factor", [100, 0.4])
@pytest.mark.parametrize("days_ago", [1, 7, 30, 150])
def test_a_past_holiday_hides_nothing_and_raises_no_alarm(holiday, factor, days_ago):
    table = scaled(sales("D", 420), [days_ago], holiday)
    assert not surprises(forecaster("D").fit, table)
    (warning,) = surprises(forecaster("D").fit, scaled(table, [0], factor))
    assert warning.value == pytest.approx(300 * factor, rel=0.05)


def test_a_season_a_trend_a_launch_and_late_rows_are_no_surprise():
    table = sales()
    is_new = (table["shop"] == "C") & (table["ds"] < table["ds"].max())
    month = table.groupby("shop").cumcount()
    cases = [
        table.assign(y=table["y"] * np.where(table["ds"].dt.month == 12, 3, 1)),
        table.assign(y=table["y"] * 1.3**month),
        table.assign(y=table["y"] * np.where(table["shop"] == "C", 10, 1))[~is_new],
        table[(table["shop"] == "A") | (table["ds"] < table["ds"].max())],
        table.assign(y=table["y"] - 100),
    ]
    assert [surprises(forecaster().fit, case) for case in cases] == [[]] * len(cases)


def test_shut_sundays_are_no_surprise_but_do_not_hide_an_empty_monday():
    table = sales("D", 97)
    table.loc[table["ds"].dt.day_of_week == 6, "y"] = 0.0
    assert table["ds"].max().day_of_week == 0
    assert not surprises(forecaster("D").fit, table[table["ds"] < table["ds"].max()])
    assert not surprises(forecaster("D").fit, table)
    assert len(surprises(forecaster("D").fit, scaled(table, [0], 0))) == 1


def test_an_update_is_checked_from_the_first_period_that_it_changes():
    table = sales()
    overlap = table[table["ds"] >= "2023-10-01"]
    model = forecaster().fit(table)
    assert not surprises(model.update, overlap.assign(y=overlap["y"] * 0.95))
    (warning,) = surprises(model.update, scaled(overlap, [2], 0.2))
    assert warning.date == "2023-10-01"
    assert warning.value == pytest.approx(60, rel=0.05)


def test_an_update_in_other_units_throughout_is_named():
    table = sales()
    is_new = table["ds"] >= "2023-07-01"
    model = forecaster().fit(table[~is_new])
    (warning,) = surprises(model.update, table[is_new].assign(y=table["y"] / 1000))
    assert warning.value == pytest.approx(0.3, rel=0.05)


TABLE = cutoffs(walks(41), 4)
PLAIN = TABLE.drop(columns="cutoff")
AHEAD = pd.DataFrame({"shop": [None, "A", "B"], "day": 100, "model": [2000.0, 1000.0, 1000.0]})


@pytest.mark.parametrize(
    "factors",
    [1000, 0.001, 0, [5, 1, 1], [1, 1000, 1000], [1, 0.007, 0.007], [1, 1, 0.001], [1, -1, 1]],
    ids=str,
)
@pytest.mark.parametrize("past", [PLAIN, PLAIN.assign(model=np.nan)], ids=["errors", "actuals"])
def test_the_forecasts_of_a_tables_only_model_are_checked(past, factors):
    fitted = shops(MinTReconciler(covariance="struc"), absent="unknown").fit(past)
    assert not surprises(fitted.transform, AHEAD)
    spoilt = AHEAD.assign(model=AHEAD["model"] * factors)
    (warning,) = surprises(fitted.transform, spoilt)
    assert warning.subject == "model"
    assert warning.count == (spoilt["model"] != AHEAD["model"]).sum()
    assert warning.value in spoilt["model"].tolist()


def test_a_forecast_under_an_override_is_not_checked():
    spoilt = AHEAD.assign(model=[2.0, 1000, 1000], plan=[2100, np.nan, np.nan])
    assert not surprises(shops(fixed="plan").fit(PLAIN).transform, spoilt)


def test_the_forecasts_of_a_forecasters_model_are_checked():
    def in_thousands(table, h, freq):
        ends = table.groupby("unique_id").last().reset_index().eval("y = y / 1000")
        steps = range(1, h + 1)
        return pd.concat(ends.assign(ds=ends["ds"] + pd.DateOffset(months=n)) for n in steps)

    (warning,) = surprises(forecaster(model=in_thousands).fit(sales()).predict, 2)
    assert warning.value == pytest.approx(0.3, rel=0.05)
    assert warning.count == 8


def test_past_forecasts_that_were_left_in_logs_are_named_by_fit():
    (warning,) = surprises(shops().fit, TABLE.assign(model=np.log1p(TABLE["model"])))
    assert warning.subject == "model"
    assert warning.value == pytest.approx(np.log(2000), rel=0.01)


def test_last_days_of_zero_actuals_are_named_by_fit():
    (warning,) = surprises(shops().fit, PLAIN.assign(y=PLAIN["y"].mask(PLAIN["day"] > 37, 0)))
    assert (warning.subject, warning.value) == (["total"], 0)


@pytest.mark.parametrize("factor", [1000, 0.001, 0])
@pytest.mark.parametrize("n_nights", [1, 5])
@pytest.mark.parametrize("table", [TABLE, PLAIN], ids=["cutoffs", "plain"])
@pytest.mark.parametrize(("column", "subject"), [("y", ["total"]), ("model", "model")])
def test_bad_nights_are_named_by_partial_fit(column, subject, table, n_nights, factor):
    is_new = table["day"] > table["day"].max() - n_nights
    nights = table[is_new].assign(**{column: factor * table[column]})
    (warning,) = surprises(shops().fit(table[~is_new]).partial_fit, nights)
    assert warning.subject == subject
    assert warning.value == pytest.approx(2000 * factor, rel=0.02)


@pytest.mark.parametrize(("column", "factor"), [("y", 0), ("y", 1000), ("model", 1000)])
def test_a_bad_night_is_named_when_several_cutoffs_have_forecast_it(column, factor):
    once = cutoffs(walks(41), 1)
    table = pd.concat([once.assign(cutoff=once["cutoff"] - back) for back in range(4)])
    is_last = table["day"] == table["day"].max()
    night = table[is_last & (table["cutoff"] < table["cutoff"].max() - 1)]
    fitted = shops().fit(table[~is_last])
    (warning,) = surprises(fitted.partial_fit, night.assign(**{column: factor * night[column]}))
    assert warning.value == pytest.approx(2000 * factor, rel=0.02)


def test_zeros_in_the_place_of_a_nights_bottom_forecasts_are_named():
    night = PLAIN[PLAIN["day"] == 40]
    failed = night.assign(model=night["model"] * night["shop"].isna())
    (warning,) = surprises(shops().fit(PLAIN.drop(night.index)).partial_fit, failed)
    assert (warning.subject, warning.value, warning.count) == ("model", 0, 2)


def test_series_that_are_out_of_season_are_not_taken_for_other_units():
    fitted = shops().fit(PLAIN.assign(y=PLAIN["y"] * (PLAIN["day"] % 20 < 10)))
    assert not surprises(fitted.transform, AHEAD.eval("model = model / 1000"))


@pytest.mark.parametrize("factors", [0.001, [np.nan, 1, 1000], [np.nan, 1, 0.001]], ids=str)
@pytest.mark.parametrize("column", ["pop", "f"])
def test_one_of_several_measures_is_named(column, factors):
    past = PLAIN.rename(columns={"model": "f"}).eval("pop = 2 * y")
    fitted = shops(None, target={"f": "y", "pop": "pop"}, ratios={"share": ("f", "pop")}).fit(past)
    given = past[-3:].assign(**{column: past[column][-3:] * factors})
    (warning,) = surprises(fitted.transform, given)
    assert warning.subject == column
    assert warning.value in given[column].tolist()


@pytest.mark.parametrize(
    ("means", "deviations", "value"),
    [
        ([2, 1000, 1000], [0.03, 20, 20], 2),
        ([2000, -99, 1000], [80, 0, 20], -99),
        ([0, 1000, 1000], [0, 20, 20], 0),
    ],
    ids=["thousands", "placeholder", "zeros"],
)
def test_quantiles_are_checked_by_their_means(means, deviations, value):
    given = AHEAD.drop(columns="model")
    for level in (0.1, 0.5, 0.9):
        given[f"P{100 * level:.0f}"] = means + np.array(deviations) * ndtri(level)
    (warning,) = surprises(shops(None).fit(long(walks(60))).transform, given)
    assert warning.value == pytest.approx(value)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_the_range_follows_the_units_and_the_length_of_a_period(scale):
    past = scale * np.tile([[90.0], [110.0]], (20, 1))
    values = scale * np.array([1200.0, 12.0])
    surprise = find_surprise(past, values, np.zeros(2, dtype=int), n_periods=12)
    assert surprise.cells.tolist() == [1]
    assert (surprise.low, surprise.high) == pytest.approx(12 * scale * np.array([90 / 4, 110 * 4]))


@pytest.mark.parametrize("past", [np.zeros((30, 1)), np.full((30, 1), np.nan), np.ones((1, 1))])
def test_a_past_that_shows_nothing_raises_no_alarm(past):
    assert find_surprise(past, np.array([1e6]), np.array([0])) is None


@pytest.mark.parametrize("days_off", [[20], slice(6, None, 7)], ids=["a holiday", "Sundays"])
@pytest.mark.parametrize("factor", [1, 0.001, 0])
def test_days_off_in_the_past_excuse_no_week_of_tiny_forecasts(days_off, factor):
    past = np.random.default_rng(0).normal(500, 20, (120, 1))
    past[days_off] = 0
    week = factor * np.array([0.0, 500, 510, 490, 500, 505, 495])
    assert (find_surprise(past, week, np.zeros(7, dtype=int)) is None) == (factor == 1)
    assert find_surprise(past, np.zeros(1), np.zeros(1, dtype=int)) is None


@pytest.mark.parametrize("sunday", [0.6, 0.0])
def test_hours_are_compared_with_those_of_a_week_before(sunday):
    table = sales("h", 24 * 63)
    by_hour = 1 + 0.5 * np.sin(table["ds"].dt.hour * np.pi / 12)
    table["y"] *= by_hour * table["ds"].dt.weekday.map({5: 0.6, 6: sunday}).fillna(1)
    day = (table["ds"] - table["ds"].min()).dt.days
    fitted = forecaster("h").fit(table[day < 55])
    for number in range(55, 62):
        assert not surprises(fitted.update, table[day == number])
    assert surprises(fitted.update, table[day == 62].eval("y = 100 * y"))


def test_small_counts_may_fall_to_zero():
    table = sales("D", 67)
    is_old = table["ds"] < table["ds"].unique()[60]
    for seed in range(10):
        table["y"] = np.random.default_rng(seed).poisson(1.4, len(table))
        fitted = forecaster("D").fit(table[is_old])
        assert not surprises(fitted.update, table[~is_old])


def test_the_largest_of_several_groups_is_checked():
    large = PLAIN.assign(land="large")
    small = PLAIN.assign(land="small", y=PLAIN["y"] / 10, model=PLAIN["model"] / 10)
    table = pd.concat([small, large], ignore_index=True)
    reconciler = shops(MinTReconciler(covariance="struc"), by="land")
    assert not surprises(reconciler.fit, table)
    table.loc[table["day"] == table["day"].max(), "y"] *= 100
    (warning,) = surprises(reconciler.fit, table)
    assert "large" in str(warning)


def test_with_no_past_a_total_far_below_each_part_is_named():
    table = AHEAD.assign(model=[1.2, 500, 700])
    with pytest.warns(UnreliableWarning, match="1,000.0 times their total"):
        shops(MinTReconciler(covariance="ols"), target=None).fit_transform(table)

"""What the forecaster makes of missing rows, of zeros at the end, and of negative values."""

import numpy as np
import pandas as pd
import pytest
from two_shops import (
    assumed,
    days,
    model_of,
    months,
    of_shop,
    recent_mean,
    repeating,
    shop_forecaster,
    two_shops,
)

import reconcile as rc
from reconcile.exceptions import AssumptionWarning

OLS = rc.MinTReconciler(covariance="ols")


def test_a_blank_future_is_no_history():
    table = two_shops(months(48))
    table.loc[table["ds"] >= "2024-01-01", "y"] = np.nan
    fitted = shop_forecaster().fit(table)
    expected = shop_forecaster().fit(table.dropna()).predict(3)
    pd.testing.assert_frame_equal(fitted.predict(3), expected)
    assert "2023-12-01" in assumed(fitted, "blank_end")["text"]


@pytest.mark.parametrize("n_late", [1, 2])
def test_late_rows_are_unknown(n_late):
    table = two_shops(months(36))[:-n_late]
    with pytest.warns(AssumptionWarning, match="shop=B.*absent='zero'") as caught:
        fitted = shop_forecaster().fit(table)
    assert [warning.message.subject for warning in caught] == [["shop=B"]]
    assert assumed(fitted, "late_rows")["override"] == "absent"
    assert fitted.predict(1)["forecast"].tolist() == pytest.approx([150, 100, 50], abs=1.5)
    as_zeros = shop_forecaster(absent="zero").fit(table).predict(1)
    assert of_shop(as_zeros, "B") == pytest.approx(50 * (4 - n_late) / 4, abs=1)


def test_late_days_keep_the_weekly_pattern_and_the_day_off():
    dates = days(68)  # It ends on a Friday.
    pattern = np.array([50, 50, 50, 50, 90, 200, 0])
    table = two_shops(dates, A=100, B=pattern[dates.day_of_week]).query("y != 0")
    table = table.query("shop == 'A' or ds <= '2024-03-02'")
    with pytest.warns(AssumptionWarning, match="late"):
        result = shop_forecaster(repeating(7), freq="D").fit(table).predict(7)
    assert of_shop(result, "B") == pytest.approx(np.roll(pattern, 2), abs=3)


def test_a_series_that_often_has_no_row_is_not_late():
    table = two_shops(days(100))
    table = table[(table["shop"] == "A") | (np.random.default_rng(1).random(200) < 0.6)][:-2]
    fitted = shop_forecaster(freq="D").fit(table)
    assert assumed(fitted, "absent_zero")["subject"] == "shop=B"


def test_unknown_rows_are_as_null_values():
    table = two_shops(months(36), A=np.arange(100, 136), B=50)
    gaps = [20, 21, 70]
    with_nulls = shop_forecaster().fit(table.assign(y=table["y"].mask(table.index.isin(gaps))))
    without_rows = shop_forecaster(absent="unknown").fit(table.drop(index=gaps))
    pd.testing.assert_frame_equal(without_rows.predict(2), with_nulls.predict(2))
    assert of_shop(with_nulls.predict(1), "B") == pytest.approx(50, abs=1)


def busy_weekends_then_closed():
    dates = days(140)
    sales = np.where(dates.day_of_week >= 5, 200, 50)
    sales[-10:] = 0
    return two_shops(dates, A=sales, B=50)


@pytest.mark.parametrize("reconciler", [None, OLS, rc.TopDownReconciler()])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_closed_series_leaves_its_sums(reconciler, is_given):
    table = busy_weekends_then_closed()
    structure = "shop"
    if is_given:
        structure = rc.CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
        table["unique_id"] = table["shop"]
    model = shop_forecaster(recent_mean(28), freq="D", reconciler=reconciler, structure=structure)
    with pytest.warns(AssumptionWarning, match="stopped selling.*closed=False"):
        result = model.fit(table).predict(7)
    np.testing.assert_allclose(result["forecast"], np.repeat([50, 0, 50], 7), atol=1)
    assert assumed(model, "closed")["override"] == "closed"


def test_a_month_that_has_begun_keeps_what_a_closed_series_sold():
    table = busy_weekends_then_closed()  # It ends on 19 May.
    model = shop_forecaster(recent_mean(3), freq="D", grains="month", closed=["shop=A"])
    result = model.fit(table).predict(12)
    so_far = table.query("ds >= '2024-05-01'").groupby("shop")["y"].sum()
    month = result.query("grain == 'month'")
    assert of_shop(month, "A") == pytest.approx(so_far["A"])
    assert of_shop(month, None) == pytest.approx(of_shop(month, "A") + of_shop(month, "B"))
    assert of_shop(month, "B") == pytest.approx(so_far["B"] + 12 * 50, rel=0.05)


@pytest.mark.parametrize("has_zero_rows", [True, False])
def test_a_series_that_is_out_of_season_has_not_closed(has_zero_rows):
    dates = months(16)
    table = two_shops(dates, A=np.where(dates.month.isin(range(5, 10)), 100, 0), B=50)
    fitted = shop_forecaster(repeating(12)).fit(table if has_zero_rows else table.query("y != 0"))
    assert fitted.closed_ == []
    assert assumed(fitted, "out_of_season")["subject"] == "shop=A"
    assert fitted.predict(1)["forecast"].tolist() == pytest.approx([150, 100, 50], abs=2)


def test_a_series_that_was_launched_and_dropped_within_a_year_has_closed():
    sales = np.zeros(36)
    sales[24:31] = 100
    with pytest.warns(AssumptionWarning, match="stopped selling"):
        assert shop_forecaster().fit(two_shops(months(36), A=sales, B=50)).closed_ == ["shop=A"]


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_closed_says_which_series_have_closed():
    table = two_shops(days(140), A=np.repeat([100, 0], [133, 7]), B=50)
    reopened = shop_forecaster(recent_mean(28), freq="D", closed=False).fit(table)
    assert reopened.closed_ == []
    assert of_shop(reopened.predict(1), "A") == pytest.approx(75, abs=1)
    for name in ("shop=B", "B"):
        fitted = shop_forecaster(recent_mean(28), freq="D", closed=[name]).fit(table)
        assert fitted.predict(1)["forecast"].tolist() == pytest.approx([75, 75, 0], abs=1)
    with pytest.raises(ValueError, match="no series 'shop=C'"):
        shop_forecaster(freq="D", closed=["shop=C"]).fit(table)
    with pytest.raises(ValueError, match="closed must be"):
        shop_forecaster(freq="D", closed=True).fit(table)


@pytest.mark.parametrize("reconciler", [None, OLS, rc.BottomUpReconciler()])
@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_one_return_frees_only_its_own_series(reconciler):
    table = two_shops(days(100), noise=0.1, A=np.linspace(55, 1, 100), B=np.linspace(20, 1, 100))
    table.loc[150, "y"] = -1
    drift = model_of(lambda past, h: past[-1] + np.arange(1, h + 1) * (past[-1] - past[0]) / 99)
    model = shop_forecaster(drift, freq="D", reconciler=reconciler, coverage=0.8)
    result = model.fit(table).predict(28)
    assert of_shop(result, "A", "base")[-1] < -10
    assert of_shop(result, "A")[-1] == pytest.approx(0, abs=1e-8)
    assert of_shop(result, "A", "forecast-lo-80").min() >= -1e-8
    if reconciler is not None:  # The default gives B, which erred most, all of the gap.
        assert of_shop(result, "B")[-1] < -3
    assert of_shop(result, None) == pytest.approx(of_shop(result, "A") + of_shop(result, "B"))
    assert assumed(model, "nonnegative")["subject"] == "shop=B"

    refund = pd.DataFrame({"shop": ["A"], "ds": result["ds"][0], "plan": -5})
    assert of_shop(model.predict(2, refund, fixed="plan"), "A")[0] == pytest.approx(-5)
    assert model.set_params(nonnegative=True).fit(table).predict(28)["forecast"].min() >= -1e-8
    assert of_shop(model.set_params(nonnegative=False).fit(table).predict(28), "A")[-1] < -10


@pytest.mark.parametrize(("absent", "closed"), [([40, 70, 71], "auto"), ([69, 70, 71], False)])
def test_rows_are_late_after_a_gap_or_if_nothing_may_close(absent, closed):
    table = two_shops(months(36)).drop(index=absent)
    with pytest.warns(AssumptionWarning, match="late"):
        fitted = shop_forecaster(closed=closed).fit(table)
    assert of_shop(fitted.predict(1), "B") == pytest.approx(50, abs=2)


def test_if_every_series_has_stopped_that_is_said():
    selling = np.repeat([1, 0], [24, 12])
    with pytest.warns(AssumptionWarning, match="Every series has stopped"):
        fitted = shop_forecaster().fit(two_shops(months(36), A=100 * selling, B=50 * selling))
    assert fitted.closed_ == []

"""`spread="size"`: overrides and limits that are shared pro rata, after reconciling."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close
from shop_tables import OLS, ONE_DAY, WLS, forecasts, history, long, plain, shops, walks
from sklearn.base import clone

import reconcile as rc
from reconcile.exceptions import InfeasibleError
from reconcile.probabilistic import GaussianReconciler
from reconcile.tables import aggregate

PLAN = {"fixed": "pin", "spread": "size"}
N = np.nan


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("reconciler", [OLS, rc.BottomUpReconciler()])
def test_a_budget_is_shared_pro_rata(kind, reconciler):
    table = kind(forecasts(T=10_010, Big=10_000, Small=10).assign(pin=[9009, N, N]))
    assert_close(plain(table, reconciler, **PLAN)["model"].to_numpy(), [9009, 9000, 9])


def test_the_plan_comes_after_reconciling_and_leaves_the_others_alone():
    table = ONE_DAY.assign(pin=[N, 8, N])
    fitted = shops(OLS, target=None, fixed="pin").fit(table)
    assert_close(fitted.transform(table, spread="size")["model"], [14, 8, 6])
    assert_close(fitted.transform(table)["model"], [12.5, 8, 4.5])
    why = fitted.set_params(spread="size").explain(table, "A", 1)
    assert dict(zip(why["cause"], why["change"], strict=True)) == pytest.approx(
        {"plan": 3, "total": 1}
    )
    with pytest.raises(ValueError, match="spread must be one of"):
        fitted.transform(table, spread="evenly")


def test_limits_in_columns_and_in_the_constructor():
    table = ONE_DAY.assign(pin=[22, N, N])
    assert_close(plain(table.assign(cap=[N, 7, N]), upper="cap", **PLAN)["model"], [22, 7, 15])
    capped = rc.MinTReconciler(covariance="ols", bounds=(None, {"shop=A": 7}))
    assert_close(plain(table, capped, **PLAN)["model"], [22, 7, 15])
    kept = rc.MinTReconciler(covariance="ols", immutable=["shop=A"])
    assert_close(plain(table, kept, **PLAN)["model"], [22, 4, 18])


def test_a_plan_that_contradicts_itself_names_its_rows():
    with pytest.raises(InfeasibleError, match=r"total at 1 = 5.*shop=A at 1 = 8"):
        plain(ONE_DAY.assign(pin=[5, 8, N]), **PLAN)


def test_a_new_item_is_added_to_its_sums():
    days = [forecasts(T=12, A=4, B=5, New=N).assign(day=day) for day in (1, 2)]
    table = pd.concat(days, ignore_index=True).assign(pin=[N, N, N, 7, N, N, N, N])
    expected = [18, 5, 6, 7, 11, 5, 6, 0]
    assert_close(plain(table, **PLAN)["model"], expected)
    with pytest.warns(rc.exceptions.FallbackWarning, match="borrows"):
        result = shops(**PLAN).fit(history(T=[1, 1], A=[1, 1], B=[1, 1])).transform(table)
    assert_close(result["model"], expected)


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_an_item_that_has_sold_is_in_its_total_already():
    past = long(walks(5), model=walks(5).to_numpy())
    table = forecasts(T=12, A=4, B=N).assign(pin=[N, N, 9])
    assert_close(shops(OLS, **PLAN).fit(past).transform(table)["model"], [13, 4, 9])


def test_zeros_share_by_their_past_and_an_absent_series_takes_none():
    past = forecasts(T=8, A=1, B=3, C=4).assign(day=0, y=lambda table: table["model"])
    table = forecasts(T=0, A=0, B=0, C=0).assign(pin=[16, N, N, N])
    fitted = shops(OLS, absent="unknown", **PLAN).fit(past)
    assert_close(fitted.transform(table)["model"], [16, 2, 6, 8])
    fitted = shops(OLS, absent="zero", **PLAN).fit(past)
    two_days = pd.concat([table, table[:3].assign(day=2)])
    assert_close(fitted.transform(two_days)["model"], [16, 2, 6, 8, 16, 4, 12])


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_negative_override_holds_unless_the_history_rules_it_out():
    table = ONE_DAY.assign(pin=[N, -2, N])
    assert_close(plain(table, **PLAN)["model"], [4, -2, 6])
    past = long(walks(5), model=walks(5).to_numpy())
    with pytest.raises(InfeasibleError, match="shop=A at 1 = -2"):
        shops(OLS, **PLAN).fit(past).transform(table)


def test_a_nonnegative_reconciler_refuses_a_negative_override():
    with pytest.raises(InfeasibleError) as caught:
        plain(ONE_DAY.assign(pin=[N, -20, N]), clone(OLS).set_params(nonnegative=True), **PLAN)
    assert caught.value.needs_negative


def test_a_conflict_with_the_reconcilers_own_limit_names_that():
    kept = rc.MinTReconciler(covariance="ols", immutable=["shop=A"])
    with pytest.raises(InfeasibleError) as caught:
        plain(ONE_DAY.assign(pin=[N, 7, N]), kept, **PLAN)
    assert caught.value.subject == ["shop=A at 1 = 7", "the reconciler's own limit on shop=A"]
    assert caught.value.gap == pytest.approx(3)


@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_a_negative_override_keeps_an_interval_around_it():
    wide = walks(60)
    wide.iloc[0] *= -1
    past = long(wide, model=wide.to_numpy() + np.random.default_rng(2).normal(size=wide.shape))
    fitted = shops(GaussianReconciler(WLS), **PLAN).fit(past)
    table = forecasts(T=2000, A=1200, B=800)
    free = fitted.transform(table.assign(pin=N)).iloc[1]
    moved = fitted.transform(table.assign(pin=[N, -1200, N])).iloc[1]
    assert_close(moved["model-lo-90"], free["model-lo-90"] - 2400)


@pytest.mark.parametrize("figure", [12_000, 1.2])
def test_a_figure_in_other_units_is_a_surprise(figure):
    wide = walks(60)
    table = forecasts(T=2000, A=1200, B=800).assign(pin=[N, figure, N])
    fitted = shops(OLS, **PLAN).fit(long(wide, model=wide.to_numpy()))
    with pytest.warns(rc.exceptions.UnreliableWarning) as caught:
        fitted.transform(table)
    (surprise,) = (warning.message for warning in caught)
    assert (surprise.kind, surprise.value) == ("surprise", figure)
    assert surprise.subject.startswith("shop=A")


def test_intervals_follow_the_plan():
    wide = walks(60)
    past = long(wide, model=wide.to_numpy() + np.random.default_rng(2).normal(size=wide.shape))
    table = forecasts(T=2000, A=1200, B=800)
    fitted = shops(GaussianReconciler(WLS), **PLAN).fit(past)
    columns = ["model", "model-lo-90", "model-hi-90"]
    free = fitted.transform(table.assign(pin=N))[columns]
    assert_close(fitted.transform(table.assign(pin=[1000, N, N]))[columns], free / 2)
    moved = fitted.transform(table.assign(pin=[N, 2400, N]))[columns]
    assert_close(moved[1:], free[1:] * np.array([[2], [1]]))
    assert moved["model-lo-90"][0] < 3200 < moved["model-hi-90"][0]


def test_a_budget_for_a_month_that_has_begun():
    days = pd.date_range("2023-02-01", periods=28)
    bottom = pd.DataFrame({"shop": np.repeat(["A", "B"], 28), "day": np.tile(days, 2)})
    bottom["y"] = np.repeat([1.0, 3.0], 28)
    table = aggregate(bottom, structure="shop", time="day", grains=["day", "month"])
    table["model"] = table["y"]
    is_past = (table["grain"] == "day") & (table["day"] < "2023-02-15")
    future = table[~is_past]
    is_month = future["grain"] == "month"
    future = future.assign(pin=np.where(is_month & future["shop"].isna(), 168, N))
    fitted = shops(OLS, grain="grain", **PLAN).fit(table[is_past])
    result = fitted.transform(future)
    assert_close(result["model"], future["model"] * np.where(is_month, 1.5, 2))

    with pytest.raises(InfeasibleError, match="= 42, with 56 in the history already") as caught:
        fitted.transform(future.assign(pin=future["pin"] / 4))
    assert caught.value.gap == pytest.approx(14)


def test_a_price_for_the_total_moves_each_revenue_pro_rata():
    table = ONE_DAY.assign(revenue=[44, 11, 33], pin=[8, N, N])
    ratios = {"price": ("revenue", "model")}
    result = plain(table, ratios=ratios, fixed={"price": "pin"}, spread="size")
    assert_close(result["revenue"], [88, 22, 66])

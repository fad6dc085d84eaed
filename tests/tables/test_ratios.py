"""Several measures in one table, and the rates and prices that are their quotients."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from shop_tables import OLS, WLS, long, plain, shops, walks

import reconcile as rc
from reconcile.exceptions import AssumptionWarning, InfeasibleError, UnreliableWarning
from reconcile.tables import aggregate, evaluate

TARGET = {"units_f": "units", "revenue_f": "revenue"}
PRICE = {"price_f": ("revenue_f", "units_f")}
# By `ols`, the units become 11, 5, 6 and the revenue 58, 18, 40.
DAY = pd.DataFrame(
    {"shop": [None, "A", "B"], "day": 1, "units_f": [12.0, 4, 5], "revenue_f": [56.0, 20, 42]}
)


def sales(n_days=40):
    rng = np.random.default_rng(0)
    units = rng.uniform(50, 100, (n_days, 2))
    units, revenue = TOTAL.aggregate(units), TOTAL.aggregate(units * [3, 8])
    table = long(pd.DataFrame(units), revenue=revenue).rename(columns={"y": "units"})
    return table.assign(
        units_f=(units + rng.normal(size=units.shape) * [1, 2, 6]).ravel(),
        revenue_f=(revenue + rng.normal(size=units.shape) * [40, 9, 3]).ravel(),
    )


def rates(n_days):
    states = np.random.default_rng(0).uniform(3, 8, (n_days, 3))
    values = np.column_stack([states.mean(axis=1), states])
    days = np.repeat(np.arange(n_days), 4)
    return pd.DataFrame({"shop": [None, *"ABC"] * n_days, "day": days, "rate": values.ravel()})


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
@pytest.mark.filterwarnings("ignore:.*would be usual")
def test_each_measure_learns_from_its_own_actuals(kind):
    past = sales()
    fitted = shops(target=TARGET, ratios=PRICE).fit(kind(past.assign(stock=7.0)))
    result = fitted.transform(kind(DAY))
    for model, target in TARGET.items():
        alone = shops(target=target, models=model).fit(past).transform(DAY)
        assert_close(result[model].to_numpy(), alone[model])
    assert_close((result["price_f"] * result["units_f"]).to_numpy(), result["revenue_f"].to_numpy())
    assert fitted.models_ == list(TARGET)
    assert [fitted.roles_[name] for name in ("revenue", "stock")] == ["actual", "other"]


@pytest.mark.parametrize("models", [None, "units_f", ["price_f", "units_f"]])
def test_a_ratio_in_the_table_is_replaced(models):
    result = plain(DAY.assign(price_f=[9, 9, 9]), ratios=PRICE, models=models)
    assert_close(result["price_f"], [58 / 11, 18 / 5, 40 / 6])


def test_a_ratio_for_each_reconciler():
    result = plain(DAY, {"ols": OLS, "up": rc.BottomUpReconciler()}, ratios=PRICE)
    assert_close(result["price_f/ols"], [58 / 11, 18 / 5, 40 / 6])
    assert_close(result["price_f/up"], [62 / 9, 5, 42 / 5])


def test_denominators_that_are_zero_or_negative():
    fitted = shops(OLS, target=None, ratios=PRICE)
    result = fitted.fit_transform(DAY.assign(units_f=[0.4, 0.1, 0.6]))
    assert result["price_f"].isna().tolist() == [False, True, False]
    assert "zero_denominator" in fitted.assumptions_["kind"].tolist()
    assert fitted.transform(DAY.assign(units_f=[3, 0, 6]))["price_f"][1] == pytest.approx(-18)


def test_an_override_of_a_price_moves_the_revenue():
    table = DAY.assign(pin=[None, 6, None])
    result = plain(table, ratios=PRICE, fixed={"price_f": "pin"})
    assert_close(result["units_f"], [11, 5, 6])
    assert_close(result["revenue_f"], [64, 30, 34])
    assert_close(result["price_f"], [64 / 11, 6, 34 / 6])
    capped = plain(DAY.assign(cap=[5, np.inf, None]), ratios=PRICE, upper={"price_f": "cap"})
    assert_close(capped["revenue_f"], [55, 16.5, 38.5])


def test_overrides_of_a_price_and_of_its_measures():
    table = DAY.assign(price=[None, 6, None], money=[None, 12, None], count=[None, 3, None])
    fixed = {"price_f": "price", "revenue_f": "money"}
    for more, units in [({"revenue_f": "money"}, 2), ({"units_f": "count"}, 3)]:
        models = ["units_f", "revenue_f"]
        result = plain(table, ratios=PRICE, fixed={"price_f": "price"} | more, models=models)
        assert_close(result.loc[1, models].astype(float), [units, 6 * units])
    with pytest.raises(InfeasibleError, match="'price_f' for shop=A at 1 is not the quotient"):
        plain(table, ratios=PRICE, fixed=fixed | {"units_f": "count"})


def test_overrides_of_ratios_in_a_chain():
    ratios = {"margin": ("profit_f", "revenue_f")} | PRICE
    table = DAY.assign(profit_f=[9.0, 4, 5], price=[None, 6, None], share=[None, 0.5, None])
    result = plain(table, ratios=ratios, fixed={"price_f": "price", "margin": "share"})
    assert_close(result.loc[1, ["revenue_f", "profit_f"]].astype(float), [30, 15])


def test_each_measure_has_its_own_part_of_a_month_that_has_begun():
    days = pd.date_range("2024-01-01", "2024-02-29")
    bottom = pd.DataFrame({"shop": np.repeat(["A", "B"], len(days)), "day": np.tile(days, 2)})
    settings = {"structure": "shop", "time": "day", "grains": ["day", "month"]}
    table = aggregate(bottom.assign(y=2.0), **settings).rename(columns={"y": "units"})
    table = table.assign(revenue=5 * table["units"])
    table = table.assign(units_f=table["units"], revenue_f=table["revenue"])
    is_day = table["grain"] == "day"
    past = table[is_day & (table["day"] < "2024-02-11")]
    future = table[(table["day"] >= "2024-02-11") | (~is_day & (table["day"] >= "2024-02-01"))]
    result = shops(OLS, target=TARGET, ratios=PRICE, grain="grain").fit(past).transform(future)
    assert_close(result["revenue_f"], future["revenue"])
    assert_close(result["price_f"], np.full(len(future), 5.0))


def test_judging_several_measures():
    past = sales()
    columns = {"structure": "shop", "time": "day", "target": TARGET, "ratios": PRICE}
    tested = rc.TableReconciler({"wls": WLS}, **columns).backtest(past)
    alone = shops(target="revenue", models="revenue_f").backtest(past)
    assert_close(tested["revenue_f/wls"], alone["revenue_f"])

    scores = evaluate(tested, by=None, metrics="mae", **columns).iloc[0]
    price = tested["revenue"] / tested["units"]
    errors = {
        "units_f/wls": tested["units_f/wls"] - tested["units"],
        "revenue_f": tested["revenue_f"] - tested["revenue"],
        "price_f": tested["revenue_f"] / tested["units_f"] - price,
        "price_f/wls": tested["price_f/wls"] - price,
    }
    for name, error in errors.items():
        assert scores[name] == pytest.approx(error.abs().mean())
    relative = evaluate(tested, by=None, metrics="mae", base=[*TARGET, *PRICE], **columns).iloc[0]
    assert relative["price_f/wls"] == pytest.approx(scores["price_f/wls"] / scores["price_f"])
    with pytest.raises(ValueError, match="one column for each measure"):
        evaluate(tested, base="units_f", **columns)

    each = [shops(target=y, models=model).fit(past).score(past) for model, y in TARGET.items()]
    assert shops(target=TARGET).fit(past).score(past) == pytest.approx(np.mean(each))


def test_why_a_price_moved():
    table = DAY.assign(price_f=[5, 4.5, 8])
    fitted = shops(OLS, target=None, ratios=PRICE).fit(table)
    why = fitted.explain(table, "A", 1, model="price_f")
    assert dict(zip(why["cause"], why["change"], strict=True)) == pytest.approx(
        {"units_f: total": -1, "quotient": 0.5, "revenue_f: total": -0.4}
    )
    assert fitted.explain(table, "A", 1, model="revenue_f")["change"].sum() == pytest.approx(-2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ratios": ("revenue_f", "units_f")}, "must be a dict"),
        ({"ratios": {"p": "revenue_f"}}, "two columns"),
        ({"ratios": {"p": ("revenu_f", "units_f")}}, "Did you mean 'revenue_f'"),
        ({"ratios": PRICE | {"q": ("price_f", "units_f")}}, "which is a ratio"),
        ({"target": "units", "ratios": PRICE}, "actuals of their own"),
        ({"target": ["units", "revenue"]}, "a dict from each forecast"),
        ({"models": ["units_f", "day"]}, "which actuals 'day' forecasts"),
        ({"fixed": "units"}, "say which one 'units' is for"),
        ({"fixed": {"price": "units"}}, "limits for 'price'"),
        ({"combine": "both"}, "different measures"),
    ],
)
def test_arguments_that_cannot_work(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        shops(**{"target": TARGET} | settings).fit(sales(5))


def test_a_misspelt_forecast_is_not_passed_over():
    fitted = shops(OLS, target={"unit_f": "units", "revenue_f": "revenue"}).fit(sales(5))
    with pytest.raises(ValueError, match="Did you mean 'units_f'"):
        fitted.transform(DAY)


def test_a_score_of_one_row():
    table = DAY.assign(y=[10, None, None])
    assert evaluate(table, structure="shop", time="day", models="units_f")["units_f"].tolist() == [
        2
    ]


def test_a_rate_alone_is_refused():
    table = rates(12)
    with_actuals = table.assign(y=table["rate"] + 0.1)
    for given, settings in [
        (table, {"target": None}),
        (table.assign(other=table["rate"]), {"target": None}),
        (table.assign(block=table["day"]), {"target": None, "by": "block"}),
        (with_actuals, {}),
        (with_actuals.assign(rate=np.nan), {}),
        (with_actuals, {"target": {"rate": "y"}}),
    ]:
        with pytest.raises(ValueError, match="ratios=") as error:
            shops(OLS, **settings).fit(given)
        assert error.value.override == "ratios"
    summed = plain(table, models="rate")["rate"]
    assert summed[0] == pytest.approx(summed[1:4].sum())


def test_a_rate_is_seen_behind_empty_dates_and_gaps():
    table = rates(300)
    table.loc[table["day"] < 200, "rate"] = 0.0
    gappy = pd.concat([table, table[table["shop"] == "A"].assign(shop="D", rate=np.nan)])
    with pytest.raises(ValueError, match="ratios="):
        plain(gappy)


def test_too_little_evidence_is_a_warning():
    with pytest.warns(AssumptionWarning, match="in 11 rows. They are summed"):
        plain(rates(11))
    wide = walks(30)
    with pytest.warns(AssumptionWarning, match="They are summed"):
        shops(OLS).fit(long(wide, model=np.full(wide.shape, 1000.0)))


def test_means_are_no_rates_where_the_hierarchy_has_means():
    means = rc.CrossSectionalHierarchy(np.full((1, 3), 1 / 3), names=["all", *"ABC"])
    table = rates(20).fillna({"shop": "all"})
    fitted = rc.TableReconciler(OLS, structure=means, id="shop", time="day", target=None)
    assert_close(fitted.fit_transform(table)["rate"], table["rate"])


def test_a_rate_in_per_cent_is_not_replaced_in_silence():
    with pytest.warns(UnreliableWarning, match="about 100 times"):
        plain(DAY.assign(price_f=100 * DAY["revenue_f"] / DAY["units_f"]), ratios=PRICE)
    with pytest.warns(UnreliableWarning, match="about 120 times"):
        plain(DAY.assign(pin=[None, 600, None]), ratios=PRICE, fixed={"price_f": "pin"})


def priced_sales():
    past = sales()
    price = past["revenue"] / past["units"]
    past["price_f"] = price + np.random.default_rng(1).normal(0, 0.02, len(past))
    return past[past["day"] < 38], past[past["day"] >= 38]


def side_by_side(table, names):
    return np.hstack([table[name].to_numpy().reshape(-1, 3) for name in names])


FORECASTS = ["revenue_f", "units_f", "price_f"]


def test_a_ratio_reconciler_gives_what_it_does_on_arrays():
    past, future = priced_sales()
    actuals = side_by_side(past.eval("price = revenue / units"), ["revenue", "units", "price"])
    on_arrays = rc.RatioReconciler(TOTAL).fit(side_by_side(past, FORECASTS), actuals)
    expected = on_arrays.transform(side_by_side(future, FORECASTS))
    fitted = shops(rc.RatioReconciler(), target=TARGET, ratios=PRICE).fit(past[:60])
    result = fitted.partial_fit(past[60:]).transform(future)
    np.testing.assert_allclose(side_by_side(result, FORECASTS), expected, rtol=1e-7)
    for name in FORECASTS:
        why = fitted.explain(future, "A", 38, model=name)
        assert why["change"].sum() == pytest.approx(result[name][115] - future[name][115])

    both = {"joint": rc.RatioReconciler(), "apart": rc.MinTReconciler()}
    compared = shops(both, target=TARGET, ratios=PRICE).fit(past).transform(future)
    assert_close(compared["price_f/joint"], result["price_f"])
    errors = compared[["price_f/joint", "price_f/apart"]].sub(
        future.eval("revenue / units"), axis=0
    )
    assert errors["price_f/joint"].abs().mean() < errors["price_f/apart"].abs().mean() / 2


@pytest.mark.parametrize("spread", ["errors", "size"])
def test_an_override_holds_with_a_ratio_reconciler(spread):
    past, future = priced_sales()
    settings = {"target": TARGET, "ratios": PRICE, "fixed": {"price_f": "pin"}, "spread": spread}
    fitted = shops(rc.RatioReconciler(), **settings).fit(past)
    result = fitted.transform(future.assign(pin=[None, 3.3, *[None] * 4]))
    assert result["revenue_f"][115] == pytest.approx(3.3 * result["units_f"][115])
    assert_close(result["price_f"] * result["units_f"], result["revenue_f"])
    assert result["revenue_f"][114] == pytest.approx(result["revenue_f"][[115, 116]].sum())


def test_a_ratio_reconciler_with_a_series_that_is_absent():
    past, future = priced_sales()
    fitted = shops(rc.RatioReconciler(), target=TARGET, ratios=PRICE, absent="zero").fit(past)
    for table in (future[:5], future[future["shop"] != "B"]):
        last_day = fitted.transform(table)[FORECASTS][-2:].to_numpy()
        np.testing.assert_allclose(last_day[0], last_day[1])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "Name them, as in ratios="),
        ({"ratios": PRICE | {"inverse": ("units_f", "revenue_f")}}, "several ratios"),
        ({"ratios": PRICE, "grain": "grain"}, "no meaning on a calendar"),
    ],
)
def test_what_a_ratio_reconciler_cannot_do(settings, cause):
    past = sales().assign(grain="day", day=lambda table: pd.to_datetime(table["day"], unit="D"))
    with pytest.raises(ValueError, match=cause):
        shops(rc.RatioReconciler(), target=TARGET, **settings).fit(past)


def test_revenue_that_is_left_with_no_units_has_no_price():
    table = pd.DataFrame({"shop": ["Total", "A", "B"], "ds": 1, "pin": [None, 0, None]})
    table = table.assign(units=[20, 10, 10], revenue=[100, 50, 50])
    reconciler = rc.TableReconciler(
        rc.MinTReconciler(covariance="ols"),
        structure="shop",
        target=None,
        ratios={"price": ("revenue", "units")},
        fixed={"units": "pin"},
    )
    assert reconciler.fit_transform(table)["price"].isna().tolist() == [False, True, False]

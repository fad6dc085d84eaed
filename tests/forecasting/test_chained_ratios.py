"""The intervals of measures that several ratios with overrides tie together."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc

ENDS = ["forecast-lo-80", "forecast-hi-80"]
RATIOS = {
    "price": ("revenue", "units"),
    "basket": ("units", "visits"),
    "yield": ("revenue", "visits"),
}
ORDERS = [dict(order) for order in permutations(RATIOS.items())]


def ends_of_shop_a(ratios, **overrides):
    """Return the interval of each measure for the next day."""
    rng = np.random.default_rng(0)
    sales = pd.DataFrame({"shop": ["A", "B"] * 60})
    sales["ds"] = pd.date_range("2024-01-01", periods=60).repeat(2)
    for name, level in {"visits": 100, "units": 300, "revenue": 1500}.items():
        sales[name] = level * rng.uniform(0.8, 1.2, len(sales))
    model = rc.ReconciledForecaster(
        structure="shop", freq="D", target=list(sales.columns[2:]), ratios=ratios, coverage=0.8
    )
    plan = pd.DataFrame({"measure": list(overrides), "plan": list(overrides.values())})
    plan = plan.assign(shop="A", ds=pd.Timestamp("2024-03-01"))
    result = model.fit(sales).predict(1, plan, fixed="plan")
    return result[result["shop"] == "A"].set_index("measure")[ENDS].T


@pytest.mark.parametrize("ratios", ORDERS)
def test_a_chain_of_fixed_ratios_hands_on_the_interval_of_its_first_measure(ratios):
    ends = ends_of_shop_a(ratios, basket=3, price=5)
    assert ends["visits"].diff().iloc[1] > 10
    assert_close(ends["units"], 3 * ends["visits"])
    assert_close(ends["revenue"], 15 * ends["visits"])


@pytest.mark.parametrize("ratios", ORDERS)
def test_a_measure_that_overrides_determine_has_no_interval(ratios):
    assert_close(ends_of_shop_a(ratios, revenue=1600, price=5)["units"], [320, 320])


def ends_under_prices(prices, kind="fixed", measure="price"):
    """Return the intervals at prices of about 5, or else those given by (region, shop)."""
    rng = np.random.default_rng(0)
    sales = pd.DataFrame({"region": list("NNS") * 70, "shop": list("ABC") * 70})
    sales["ds"] = pd.date_range("2024-01-01", periods=70).repeat(3)
    sales["units"] = np.tile([300, 30, 30], 70) * rng.uniform(0.8, 1.2, len(sales))
    sales["revenue"] = sales["units"] * rng.uniform(4.9, 5.1, len(sales))
    model = rc.ReconciledForecaster(
        structure="region/shop",
        freq="D",
        target=["units", "revenue"],
        ratios={"price": RATIOS["price"]},
        coverage=0.8,
    )
    plan = pd.DataFrame(list(prices), columns=["region", "shop"]).assign(plan=prices.values())
    plan = plan.assign(measure=measure, ds=pd.Timestamp("2024-03-11"))
    result = model.fit(sales).predict(1, plan, **{kind: "plan"})
    keys = result["shop"].fillna(result["region"]).fillna("total")
    return result.set_index([result["measure"], keys])[ENDS]


@pytest.mark.parametrize(("keys", "name"), [(("N", "A"), "A"), (("N", None), "N")])
def test_a_total_widens_with_a_part_whose_price_is_tripled(keys, name):
    widths = ends_under_prices({keys: 15}).loc["revenue"].diff(axis=1)[ENDS[1]]
    assert widths["total"] == pytest.approx(np.hypot(widths[name], widths["C"]), rel=0.1)


def test_one_price_for_all_shops_is_the_price_of_their_sums():
    ends = ends_under_prices({("N", "A"): 7, ("N", "B"): 7, ("S", "C"): 7})
    assert_close(ends.loc["price"], np.full((6, 2), 7))
    assert_close(ends.loc["revenue"], 7 * ends.loc["units"])


def test_the_price_of_a_sum_stays_under_the_highest_cap_of_its_parts():
    ends = ends_under_prices({("N", "A"): 4, ("N", "B"): 3.9, ("S", "C"): 3.9}, "upper")
    assert ends.loc["price"].max(axis=None) <= 4


def test_a_cap_on_every_price_caps_the_revenue_of_the_sums_too():
    ends = ends_under_prices({("N", "A"): 4.5, ("N", "B"): 3, ("S", "C"): 3}, "upper")
    highest = ends.loc["revenue", ENDS[1]]
    assert highest["total"] <= 1.01 * highest[["A", "B", "C"]].sum()


@pytest.mark.filterwarnings("ignore:.*would be usual")  # The figures are far off on purpose.
def test_a_fixed_numerator_is_divided_by_the_interval_of_its_denominator():
    ends = ends_of_shop_a(RATIOS, units=2)
    assert_close(ends["basket"], 2 / ends["visits"].to_numpy()[::-1])


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_limit_on_the_units_does_not_narrow_the_price(side):
    limit = {"lower": 290, "upper": 320}[side]
    free = ends_under_prices({("N", "A"): {"lower": 1, "upper": 1e4}[side]}, side, "units")
    limited = ends_under_prices({("N", "A"): limit}, side, "units")
    assert limit in limited.loc[("units", "A")].to_numpy()
    assert_close(limited.loc["price"], free.loc["price"], 1e-3)

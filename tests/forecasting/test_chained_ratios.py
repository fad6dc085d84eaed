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

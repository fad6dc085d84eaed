"""An override takes its part of the width from the sums that hold it, and from no others."""

import numpy as np
import pandas as pd
import pytest

from reconcile import ReconciledForecaster

MONDAY = pd.Timestamp("2024-07-01")


def widths(overrides, **settings):
    """Return the widths by series and date. `overrides` are (region, shop, date, value)."""
    sales = pd.DataFrame({"region": list("NNS") * 182, "shop": list("ABC") * 182})
    sales["ds"] = pd.date_range("2024-01-01", periods=182).repeat(3)
    sales["y"] = np.random.default_rng(0).normal([500, 100, 100], [40, 4, 3], (182, 3)).ravel()
    model = ReconciledForecaster(structure="region/shop", freq="D", coverage=0.8, **settings)
    plan = pd.DataFrame(overrides, columns=["region", "shop", "ds", "plan"])
    result = model.fit(sales).predict(7, plan, fixed="plan")
    result["series"] = result["shop"].fillna(result["region"]).fillna("total")
    result["width"] = result["forecast-hi-80"] - result["forecast-lo-80"]
    return result.set_index("series")


def test_a_sum_is_as_wide_as_its_parts_that_are_free():
    monday = widths([("N", "A", MONDAY, 500)]).query("ds == @MONDAY")["width"]
    assert monday["N"] == pytest.approx(monday["B"], rel=0.1)
    assert monday["total"] == pytest.approx(np.hypot(monday["B"], monday["C"]), rel=0.2)


def test_a_fixed_sum_leaves_its_parts_and_the_other_days_their_widths():
    result = widths([("N", None, MONDAY, 600)])
    monday = result.query("ds == @MONDAY")["width"]
    later = result.query("ds > @MONDAY").groupby("series")["width"].mean()
    assert monday["total"] == pytest.approx(monday["C"], rel=0.1)
    np.testing.assert_allclose(monday[["A", "B", "C"]], later[["A", "B", "C"]], rtol=0.1)
    assert later["total"] > 5 * monday["total"]


def test_a_week_with_six_fixed_days_is_as_wide_as_the_seventh():
    overrides = [("N", "A", day, 500) for day in pd.date_range(MONDAY, periods=6)]
    of_a = widths(overrides, grains=["W"]).loc["A"]
    sunday, week = of_a["width"].iloc[-2:]
    assert week == pytest.approx(sunday, rel=0.15)

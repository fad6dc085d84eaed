"""The forecaster with coarser grains, whose periods may have begun or be too few."""

import numpy as np
import pandas as pd
import pytest
from shop_sales import GRAINS, forecaster, require_sums, sales

from reconcile.exceptions import ReconcileWarning


def test_a_grain_with_too_few_periods():
    with pytest.warns(ReconcileWarning, match="too few periods of 'month'"):
        result = forecaster(grains=GRAINS).fit(sales(45)).predict(51)
    require_sums(result)
    assert result.query("grain == 'month'")["forecast"].notna().sum() == 14


def in_may(result, shop):
    own = result[(result["shop"] == shop) if shop else result["region"].isna()]
    return own.query("grain == 'day' and ds >= '2024-05-01'")["forecast"].mean()


@pytest.mark.filterwarnings("ignore:.*no residuals for .*shop=new")
@pytest.mark.parametrize("n_days", [7, 20, 50])
def test_the_default_does_not_hold_a_new_store_to_its_first_months(n_days):
    table = sales(400)
    new = table[table["shop"] == "A"][-n_days:].assign(shop="new", y=lambda t: t["y"] + 80)
    with pytest.warns(ReconcileWarning, match="too few whole periods of .*shop=new"):
        result = forecaster(None, grains=GRAINS).fit(pd.concat([table, new])).predict(51)
    require_sums(result)
    assert in_may(result, "new") == pytest.approx(100, rel=0.1)
    assert in_may(result, "A") == pytest.approx(20, rel=0.15)


def test_the_default_does_not_make_up_for_a_weak_start_of_the_month():
    table = sales(400).query("ds <= '2024-03-28'")
    table = table.assign(y=np.where(table["ds"].between("2024-03-04", "2024-03-12"), 0, table["y"]))
    result = forecaster(None, grains="month").fit(table).predict(3).query("shop == 'A'")
    days, month = (result.query(f"grain == '{grain}'") for grain in ("day", "month"))
    so_far = table.query("shop == 'A' and ds >= '2024-03-01'")["y"].sum()
    assert month["base"].item() - so_far == pytest.approx(60, rel=0.25)
    assert days["forecast"].mean() == pytest.approx(days["base"].mean(), rel=0.15)


def test_a_null_in_the_month_that_has_begun():
    table = sales().astype({"y": float}).set_index(["shop", "ds"])
    table.loc[("A", "2024-04-05"), "y"] = np.nan
    with pytest.warns(ReconcileWarning, match="shop=A' have null actuals"):
        result = forecaster(grains="month").fit(table.reset_index()).predict(20)
    require_sums(result)
    so_far = table.loc["A", "y"].interpolate()["2024-04-01":].sum()
    own = result.query("shop == 'A'").groupby("grain")["forecast"].sum()
    assert own["month"] == pytest.approx(so_far + own["day"])


def test_a_grain_that_ends_after_the_horizon_is_no_cause_for_warnings():
    result = forecaster(grains=GRAINS, coverage=0.9).fit(sales()).predict(2)
    require_sums(result)
    assert set(result["grain"]) == {"day"}

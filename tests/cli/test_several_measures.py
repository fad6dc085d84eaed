"""`reconcile forecast` with units, revenue and their price."""

import numpy as np
import pandas as pd
import pytest
from oracle import assert_close
from planner import STRUCTURE, by_series, long_result, monthly_sales

PRICE = [*STRUCTURE, "--horizon", "2", "--ratio", "price=revenue/units"]
PLAN = "region,shop,ds,measure,plan\nNorth,A,2024-11,Price,3\nSouth,,2024-10,units,500\n"


def save_sales(name, n_months):
    table = monthly_sales(n_months).rename(columns={"y": "units"})
    table.assign(revenue=2 * table["units"], price=2).to_csv(name, index=False)


@pytest.mark.slow
def test_an_agreed_price_moves_the_revenue_and_each_sum_is_scored(cli, tmp_path):
    save_sales("sales.csv", 33)
    status, out, err = cli("forecast", "sales.csv", *PRICE, "--plan", "in", file=PLAN)
    assert status == 0, err
    result = {name: by_series(rows) for name, rows in long_result(out).groupby("measure")}
    assert_close(result["revenue"], result["units"] * result["price"])
    assert_close(result["price"].loc["2024-11-01", "North/A"], 3)
    assert_close(result["units"].loc["2024-10-01", "South"], 500)

    save_sales("later.csv", 35)
    score = ["score", "in", "--actuals", "later.csv", *STRUCTURE, "--target"]
    _, scores, err = cli(*score, "units", file=out)
    actual = monthly_sales(35).groupby("ds")["y"].sum().to_numpy()[-2:]
    wape = abs(result["units"]["total"] - actual).sum() / actual.sum()
    assert long_result(scores)["forecast"][0] == pytest.approx(wape)
    assert "times their total" not in err
    assert "as a ratio does not" in cli(*score, "price")[2]


@pytest.mark.parametrize(
    ("plan", "more", "message"),
    [
        (PLAN.replace("units", "unit"), [], "line 3 has no known measure"),
        (PLAN.replace("500", "+5%"), [], "not percentages: line 3"),
        ("region,shop,ds,plan\nNorth,A,2024-11,3\n", [], "has no column 'measure'"),
        (PLAN, ["--report", "page.html"], "--report is for one measure"),
    ],
)
def test_what_is_for_one_measure_is_refused(cli, plan, more, message):
    save_sales("sales.csv", 33)
    assert message in cli("forecast", "sales.csv", *PRICE, "--plan", "in", *more, file=plan)[2]


def test_a_plan_for_another_measure_is_refused(cli):
    save_sales("sales.csv", 33)
    more = ["--horizon", "2", "--target", "revenue", "--plan", "in"]
    plan = "region,shop,ds,measure,plan\nNorth,A,2024-11,units,900\n"
    assert "plans 'units'" in cli("forecast", "sales.csv", *STRUCTURE, *more, file=plan)[2]


@pytest.mark.slow
def test_other_units_in_the_file_or_in_the_plan_are_pointed_out(cli):
    table = monthly_sales().rename(columns={"y": "units"})
    table.assign(revenue=2 * table["units"], Price=200).to_csv("sales.csv", index=False)
    plan = "region,shop,ds,measure,plan\nSouth,,2024-10,units,50000\n"
    status, _, err = cli("forecast", "sales.csv", *PRICE, "--plan", "in", file=plan)
    assert status == 0
    assert "'price' are about 100 times" in err
    assert "line 2 (South, Oct 2024: 50000) is far from its forecast" in err


def test_a_rate_is_refused_where_an_amount_shows_that_total_is_one(cli):
    """There are too few dates for the rate's own column to show it."""
    rng = np.random.default_rng(0)
    shops = pd.MultiIndex.from_product([list("ABCDEFGHIJ"), range(1, 14)], names=["shop", "ds"])
    parts = pd.DataFrame(rng.uniform(50, 100, (130, 2)), shops, ["sold", "seen"]).reset_index()
    totals = parts.groupby("ds", as_index=False)[["sold", "seen"]].sum().assign(shop="Total")
    table = pd.concat([parts, totals]).eval("rate = sold / seen")
    more = ["--structure", "shop", "--target", "rate", "--horizon", "1"]
    status, _, err = cli("forecast", "in", *more, file=table.to_csv(index=False))
    assert status == 2 and "so they cannot be summed" in err

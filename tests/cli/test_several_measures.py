"""`reconcile forecast` with units, revenue and their price."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracle import assert_close
from planner import STRUCTURE, by_series, cell_of, long_result, monthly_sales, type_into

import reconcile as rc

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
    ("plan", "message"),
    [
        (PLAN.replace("units", "unit"), "line 3 has no known measure"),
        (PLAN.replace("Price,3", "Price,+5%"), "not percentages: line 2"),
        ("region,shop,ds,plan\nNorth,A,2024-11,3\n", "has no column 'measure'"),
    ],
)
def test_a_plan_must_say_which_measure_it_sets(cli, plan, message):
    save_sales("sales.csv", 33)
    assert message in cli("forecast", "sales.csv", *PRICE, "--plan", "in", file=plan)[2]


def priced_sales():
    """Prices differ by shop and rise, so that no mean of them is the quotient of the sums."""
    table = monthly_sales().rename(columns={"y": "units"})
    price = table["shop"].map({"A": 2, "B": 30, "C": 5, "007": 8}) * (1 + table["ds"].dt.month / 20)
    table["revenue"] = table["units"] * price
    table.to_csv("sales.csv", index=False)
    return table


def sheet_of(name, title):
    """Return a sheet by measure, region and shop."""
    sheet = pd.read_excel(name, title, dtype={"shop": str}, engine="calamine")
    return sheet.rename(columns=lambda header: str(header).removesuffix(" 00:00:00")).set_index(
        ["measure", "region", "shop"]
    )


def test_the_sheets_have_every_measure_and_divide_the_sums_of_a_ratio(cli):
    sales = priced_sales()
    status, _, err = cli("forecast", "sales.csv", *PRICE, "-o", "out.xlsx")
    assert status == 0, err
    long = pd.read_excel("out.xlsx", dtype={"shop": str}, engine="calamine")
    assert list(long) == ["region", "shop", "ds", "measure", "base", "forecast"]
    forecast = sheet_of("out.xlsx", "Forecast")
    assert_close(
        forecast.loc["price"].iloc[:, :3],
        (forecast.loc["revenue"] / forecast.loc["units"]).iloc[:, :3],
    )
    total = forecast.xs(("Total", "Total"), level=["region", "shop"])
    ahead = long[long["region"].isna()].groupby("measure")["forecast"].sum()
    assert_close(total.loc["price", "Next 2 months"], ahead["revenue"] / ahead["units"])
    before = sales[sales["ds"].between("2023-10-01", "2023-11-01")]
    price_before = before["revenue"].sum() / before["units"].sum()
    assert_close(total.loc["price", "Actual a year before"], price_before)
    last_year = sheet_of("out.xlsx", "Last year")
    assert_close(last_year.loc[("price", "North", "B")], [45, 46.5])
    assert set(pd.read_excel("out.xlsx", "largest changes", engine="calamine")["measure"]) == {
        "units",
        "revenue",
    }


def test_the_sheet_plan_is_read_back_month_after_month(cli):
    priced_sales()
    assert cli("forecast", "sales.csv", *PRICE, "-o", "first.xlsx")[0] == 0
    status, _, err = cli("forecast", "sales.csv", *PRICE, "--plan", "first.xlsx")
    assert status == 0 and "changes nothing" in err

    figures = {
        ("North", "A", "price", "2024-11-01"): 3.5,
        ("South", "Total", "units", "2024-10-01"): 500,
    }
    type_into("first.xlsx", "typed.xlsx", figures)
    book = openpyxl.load_workbook("typed.xlsx")
    book["Plan"].cell(1, book["Plan"].max_column + 1, "Reason")
    cell_of(book["Plan"], ["North", "A", "price"], "Reason").value = "agreed"
    book.save("typed.xlsx")
    for plan, output in (("typed.xlsx", "second.xlsx"), ("second.xlsx", "third.xlsx")):
        status, _, err = cli("forecast", "sales.csv", *PRICE, "--plan", plan, "-o", output)
        assert status == 0, err
        forecast = sheet_of(output, "Forecast")
        handed_back = sheet_of(output, "Plan")
        assert handed_back.count().sum() == 3
        assert handed_back.loc[("price", "North", "A"), "Reason"] == "agreed"
        for (region, shop, measure, date), figure in figures.items():
            assert_close(forecast.loc[(measure, region, shop), date], figure)
            assert handed_back.loc[(measure, region, shop), date] == figure
        shop = forecast.xs(("North", "A"), level=["region", "shop"])["2024-11-01"]
        assert_close(shop["revenue"], 3.5 * shop["units"])
        statistical = sheet_of(output, "Statistical")
        assert_close(statistical, sheet_of("first.xlsx", "Forecast")[statistical.columns])


def test_a_wide_layout_and_a_backtest_have_a_row_for_each_measure(cli):
    sales = priced_sales()
    status, out, err = cli("forecast", "sales.csv", *PRICE, "--layout", "wide", "--backtest", "1")
    assert status == 0, err
    model = rc.ReconciledForecaster(
        structure="region/shop",
        freq="MS",
        target=["revenue", "units"],
        ratios={"price": ("revenue", "units")},
    ).fit(sales)
    wide = long_result(out)
    assert list(wide) == ["region", "shop", "measure", "2024-10-01", "2024-11-01"]
    assert_close(wide.iloc[:, 3:].to_numpy().ravel(), model.predict(2)["forecast"])
    assert model.backtest(2, 1).to_string(index=False, float_format="%.3f") in err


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
    assert "line 2 (South, Oct 2024: 50000), the forecast is 50,000, where" in err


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

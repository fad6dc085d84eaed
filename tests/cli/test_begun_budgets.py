"""Budgets for a year that has begun, and what a plan may take below zero."""

import pandas as pd
import pytest
from planner import STRUCTURE, by_series, long_result, monthly_sales, notes

pytestmark = pytest.mark.slow

WIDE = "region,shop,Oct 2024,Nov 2024,Dec 2024,2024\n"
SOLD = round(monthly_sales().query("shop == 'A' and ds >= '2024-01-01'")["y"].sum(), 2)


@pytest.fixture
def forecast(cli):
    def call(table, lines, *more):
        table.to_csv("sales.csv", index=False)
        more = ["--horizon", "3", "--plan", "in", *more]
        return cli("forecast", "sales.csv", *STRUCTURE, *more, file=f"{WIDE}{lines}\n")

    return call


def with_returns():
    table = monthly_sales()
    table.loc[0, "y"] = -40.0
    return table


def with_launch(*sales):
    dates = pd.date_range(end="2024-10-01", periods=len(sales), freq="MS")
    new = pd.DataFrame({"region": "North", "shop": "D", "ds": dates, "y": sales})
    return pd.concat([monthly_sales(34), new]) if sales else monthly_sales(34)


@pytest.mark.parametrize("sign", ["", "<="])
@pytest.mark.parametrize("more", [[], ["--spread", "errors", "--grains", "year"]])
def test_a_budget_below_the_sales_so_far_is_named(forecast, sign, more):
    status, _, err = forecast(with_returns(), f"North,A,,,,{sign}{SOLD - 600:.2f}", *more)
    assert status == 0, err
    assert f"with {SOLD:,} in the history already, the rest is -600, where" in err
    assert more or "'region=North/shop=A' from 941.153 to -224.259, below zero" in err


@pytest.mark.parametrize("typed", ["-10", "<=-10", "-5000"])
def test_a_negative_figure_gets_one_note_on_how_to_type_a_cut(forecast, typed):
    status, out, err = forecast(with_returns(), f"North,A,{typed},,,")
    assert status == 0 and "below zero" not in err
    figure = float(typed.removeprefix("<="))
    assert by_series(long_result(out)).loc["2024-10-01", "North/A"] == pytest.approx(figure)
    (note,) = [note for note in notes(err) if "For a cut" in note]
    assert f"(North / A, Oct 2024: {typed}), the forecast is {figure:,.0f}," in note


def test_a_percentage_that_turns_a_forecast_negative_is_named(forecast):
    err = forecast(with_returns(), "North,A,-150%,,,")[2]
    assert "Under line 2 (North / A, Oct 2024: -150%), the forecast is -380.9" in err


def test_one_of_several_measures_that_turns_negative_is_named(cli):
    table = with_returns().rename(columns={"y": "units"})
    table.assign(revenue=2 * table["units"]).to_csv("sales.csv", index=False)
    plan = f"region,shop,ds,measure,plan\nNorth,A,2024,units,{SOLD - 600}\n"
    more = ["--horizon", "3", "--target", "units", "--target", "revenue", "--plan", "in"]
    err = cli("forecast", "sales.csv", *STRUCTURE, *more, file=plan)[2]
    assert "below zero, since a budget is below what is sold already" in err


@pytest.mark.parametrize(("sales", "sold", "gap"), [((), 0, 200), ((150.0,), 150, 50)])
def test_a_new_item_that_fell_short_gives_the_gap(forecast, sales, sold, gap):
    status, _, err = forecast(with_launch(*sales), "North,D,200,200,200,600")
    assert status == 2 and "zero" not in err and f"by {gap}." in err
    assert (f"with {sold} in the history already" in err) == bool(sold)


def test_the_gap_of_a_total_counts_its_new_item(firm):
    err = firm(plan=f"{WIDE}North,Total,900,,,\nNorth,A,700,,,\nNorth,D,300,,,\n")[2]
    assert "by 100." in err


@pytest.mark.parametrize(
    ("lines", "more", "cause", "names_zero"),
    [
        ("North,Total,5,,,\nNorth,B,90,,,", ["--allow-negative"], "by 85.", True),
        ("North,A,,,,100", ["--nonnegative"], "--allow-negative", True),
        ("North,Total,>=900,,,\nNorth,A,700,,,\nNorth,B,10,,,", [], "by 190.", False),
        ("North,A,>=900,,,\nNorth,A,<=800,,,", [], "no possible figure", False),
    ],
)
def test_the_sign_is_blamed_only_where_it_is_the_cause(forecast, lines, more, cause, names_zero):
    status, _, err = forecast(with_returns(), lines, *more)
    assert status == 2 and cause in err and "never negative" not in err
    assert ("zero" in err) == names_zero


@pytest.mark.parametrize(
    ("sign", "share", "is_far"),
    [("", 6, True), ("", 0.11, True), ("", 1.5, False), (">=", 6, True), ("<=", 6, False)],
)
def test_a_budget_is_judged_by_what_it_leaves(firm, sign, share, is_far):
    rest = by_series(long_result(firm(horizon=3)[1]))["North/A"].sum()
    left = round(share * rest)
    err = firm(plan=f"{WIDE}North,A,,,,{sign}{SOLD + left:.2f}\n", horizon=3)[2]
    assert (f"the rest is {left:,}, where" in err) == is_far
    assert (f"Oct 2024 to Dec 2024 from {rest:,.0f} to {left:,}" in err) == (sign != "<=")


def test_a_launch_gets_plain_words(forecast):
    err = forecast(with_launch(22.0, 45.0), "North,A,,800,,")[2]
    assert "too little history" in err and "residuals" not in err and "variance" not in err


@pytest.mark.parametrize("half", ["H1 2025", "2025 H1", "2025-H2"])
def test_a_half_year_is_told_what_can_be_planned(firm, half):
    status, _, err = firm(plan=f"region,shop,Jan 2025,{half}\nNorth,A,900,6000\n")
    assert status == 2 and "Plan its quarters or its months" in err


def test_an_override_that_leaves_a_total_with_its_returns_is_named(cli):
    table = "shop,ds,forecast,pin\nA,2025-01-01,10,1\nB,2025-01-01,-3,\nTotal,2025-01-01,7,\n"
    status, _, err = cli("run", "in", "--structure", "shop", "--override", "pin", file=table)
    assert status == 0 and "from 7 to -2, below zero, to meet shop=A" in err

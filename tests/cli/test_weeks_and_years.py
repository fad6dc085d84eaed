"""Budgets and comparisons where weeks do not fit a year, or the year is a fiscal one."""

import openpyxl
import pandas as pd
import pytest
from command_line import K, read
from planner import STRUCTURE, by_series, cell_of, long_result, monthly_sales

pytestmark = pytest.mark.slow


def forecast_weeks(cli, *more, plan=None, last="2024-10-14", spelling="%Y-%m-%d", horizon=13):
    """Forecast flat sales of 100 and 50 a week, which are dated by Mondays."""
    weeks = pd.date_range(end=last, periods=110, freq="W-MON").strftime(spelling)
    pd.DataFrame([["A", *[100] * 110], ["B", *[50] * 110]], columns=["k", *weeks]).to_csv(
        "weeks.csv", index=False
    )
    if plan is not None:
        more = [*more, "--plan", "in"]
    return cli("forecast", "weeks.csv", *K, "--horizon", str(horizon), *more, file=plan)


def test_a_note_says_which_weeks_a_month_has(cli):
    _, out, err = forecast_weeks(cli, plan="k,Nov 2024,Dec 2024\nA,440,440\n")
    assert "Nov 2024 is the 4 weeks dated 2024-11-04 to 2024-11-25 (28 days for its 30)" in err
    assert "Dec 2024 is the 5 weeks dated 2024-12-02 to 2024-12-30 (35 days for its 31)" in err
    assert err.count("is not split") == 1
    expected = [100] * 2 + [110] * 4 + [88] * 5 + [100] * 2
    assert read(out).query("k == 'A'")["forecast"].tolist() == pytest.approx(expected)


def test_an_iso_week_is_in_its_iso_year(cli):
    """2025-W01 begins on 30 December 2024."""
    plan = "k,2024\nA,5300\n"
    _, _, err = forecast_weeks(cli, "-o", "out.xlsx", plan=plan, spelling="%G-W%V")
    assert "2024 is the 52 weeks from 2024-01-01 to 2024-12-29" in err
    sheet = openpyxl.load_workbook("out.xlsx")["Forecast"]
    expected = {"2024": 5300, "2024-12-23": 110, "2024-12-30": 100, "2025 to 13 Jan": 300}
    for header, value in expected.items():
        assert cell_of(sheet, ["A"], header).value == pytest.approx(value)
    status, _, err = forecast_weeks(cli, "--plan", "out.xlsx", spelling="%G-W%V")
    assert status == 0 and "sheet Forecast" not in err


def test_a_year_of_53_weeks_is_compared_with_as_many(cli):
    forecast_weeks(cli, "-o", "out.xlsx", horizon=63)
    sheet = openpyxl.load_workbook("out.xlsx")["Forecast"]
    assert cell_of(sheet, ["A"], "2024").value == pytest.approx(5300)
    assert cell_of(sheet, ["A"], "Actual 2023, same 53 weeks").value == pytest.approx(5300)
    for year in (2024, 2025):
        assert cell_of(sheet, ["A"], f"Growth {year}").value == pytest.approx(0, abs=1e-9)


def test_a_month_that_is_stored_as_a_date_is_not_put_in_one_week(cli):
    status, _, err = forecast_weeks(cli, plan="k,2024-11-01\nA,440\n")
    assert status == 2 and "type '2024-11 with the apostrophe" in err and "The next is" not in err
    status, _, err = forecast_weeks(cli, plan="k,2024-07-01\nA,440\n", last="2024-06-10")
    assert status == 0 and "2024-07-01 is taken for one week" in err


@pytest.mark.parametrize("header", ["Jan 2025 to Dec 2025", "YS-JAN from 2025-01-01"])
def test_a_year_by_its_first_and_last_months(firm, header):
    _, out, _ = firm(plan=f"region,{header}\nNorth,13000\n")
    assert by_series(long_result(out))["North"]["2025":].sum() == pytest.approx(13000)


@pytest.mark.parametrize(
    ("header", "message"),
    [("FY2025", "as in Apr 2025 to Mar 2026"), ("Apr 2025 to Jun 2025", "is not twelve months")],
)
def test_a_fiscal_year_needs_its_months(firm, header, message):
    assert message in firm(plan=f"region,{header}\nNorth,13000\n")[2]


def test_sales_by_fiscal_months_are_refused_with_the_cause(cli):
    sales = ",FY2024,,\nk,Nov,Dec,Jan\nA,1,2,3\nB,4,5,6\n"
    err = cli("forecast", "in", *K, "--horizon", "1", file=sales)[2]
    assert "do not say in which calendar year" in err


def test_a_gap_a_year_before_leaves_no_comparison(cli):
    sales = monthly_sales().astype({"y": object})
    sales.loc[(sales["shop"] == "C") & (sales["ds"] == "2024-03-01"), "y"] = "-"
    more = ["--horizon", "12", "-o", "out.xlsx"]
    _, _, err = cli("forecast", "in", *STRUCTURE, *more, file=sales.to_csv(index=False))
    assert "a dash in 'y' is taken as missing" in err
    assert "so there is no comparison" in err


def test_a_year_from_the_first_day_of_a_month_is_a_fiscal_one(firm):
    _, out, err = firm(plan="region,ds,grain,plan\nNorth,2025-04-01,year,13000\n", horizon=18)
    assert "from 2025-04-01 to 2026-03-31" in err
    assert by_series(long_result(out))["North"]["2025-04-01":].sum() == pytest.approx(13000)

"""A planner's three months on real data, with every figure checked by plain arithmetic."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from oracle import assert_close
from planner import cell_of, notes, type_into

KEYS = ["State", "Purpose"]
STRUCTURE = ["--structure", "State * Purpose"]
JANUARY, FEBRUARY, MARCH = pd.date_range("2016-01-01", periods=3, freq="MS")
HOLIDAY = ("NSW", "Holiday")


def save_pivot(nights, name):
    """Write states by purposes, under a title, with subtotals and labels that do not repeat."""
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["Visitor nights, thousands"])
    sheet.append([])
    sheet.append([*KEYS, *nights.columns.strftime("%b %Y"), "Grand Total"])
    for state, rows in nights.groupby(level="state"):
        for number, ((_, purpose), row) in enumerate(rows.iterrows()):
            sheet.append([None if number else state, purpose, *row, row.sum()])
        sheet.append([f"{state} Total", None, *rows.sum(), rows.sum().sum()])
    sheet.append(["Grand Total", None, *nights.sum(), nights.sum().sum()])
    book.save(name)


def levels_of(bottom):
    return {
        "total": bottom.sum().to_frame().T,
        "State": bottom.groupby(level=0).sum(),
        "Purpose": bottom.groupby(level=1).sum(),
        "State/Purpose": bottom,
    }


def bottom_of(name, column):
    """Return a workbook's bottom series by month, once every sum in two sheets is checked."""
    long = pd.read_excel(name, engine="openpyxl").fillna(dict.fromkeys(KEYS, "Total"))
    wide = long.pivot(index=KEYS, columns="ds", values=column)
    bottom = wide.drop("Total", level=0).drop("Total", level=1)
    sums = levels_of(bottom)
    assert_close(wide.loc[("Total", "Total")], sums["total"].iloc[0])
    assert_close(wide.xs("Total", level=1).drop("Total"), sums["State"])
    assert_close(wide.xs("Total", level=0).drop("Total"), sums["Purpose"])
    title = "Forecast" if column == "forecast" else "Statistical"
    sheet = pd.read_excel(name, title, engine="openpyxl").set_index(KEYS).loc[wide.index]
    assert_close(sheet.iloc[:, : wide.shape[1]], wide)
    return bottom


def shared_by_hand(statistical, overrides, left_of_budget):
    """Set each override, pro rata within a state, and scale all other cells of 2016 alike."""
    planned = statistical.copy()
    is_free = pd.DataFrame(True, planned.index, planned.columns)
    for (series, month), value in overrides.items():
        rows = [key for key in planned.index if series in (key, key[0])]
        planned.loc[rows, month] *= value / planned.loc[rows, month].sum()
        is_free.loc[rows, month] = False
    is_free.loc[:, planned.columns.year != 2016] = False
    scale = (left_of_budget - sum(overrides.values())) / planned[is_free].sum().sum()
    return planned.mask(is_free, scale * planned)


@pytest.mark.slow
def test_forecast_plan_roll_on_and_score(cli, data_folder):
    table = pd.read_csv(data_folder / "tourism" / "nights.csv.gz", parse_dates=["month"])
    nights = table.pivot_table("nights", ["state", "purpose"], "month", "sum").round()
    nights = nights.loc[:, "2011":]
    for name, end in {"dec": "2015-12", "jan": "2016-01", "feb": "2016-02"}.items():
        save_pivot(nights.loc[:, :end], f"sales_{name}.xlsx")

    def forecast(sales, *more):
        status, _, err = cli("forecast", sales, *STRUCTURE, "--horizon", "12", *more)
        assert status == 0, err
        assert len(notes(err)) <= 3
        return err

    # The first month: forecast, type two overrides and a budget, and hand the workbook back.
    forecast("sales_dec.xlsx", "-o", "forecast.xlsx")
    statistical = bottom_of("forecast.xlsx", "forecast")
    budget = 330_000
    typed = {
        (*HOLIDAY, "2016-01-01"): 9000,
        ("VIC", "Total", "2016-03-01"): 7000,
        ("Total", "Total", "2016"): budget,
    }
    type_into("forecast.xlsx", "forecast.xlsx", typed)
    forecast("sales_dec.xlsx", "--plan", "forecast.xlsx", "-o", "agreed.xlsx")
    agreed = bottom_of("agreed.xlsx", "forecast")
    assert_close(bottom_of("agreed.xlsx", "statistical"), statistical)
    overrides = {(HOLIDAY, JANUARY): 9000, ("VIC", MARCH): 7000}
    np.testing.assert_allclose(agreed, shared_by_hand(statistical, overrides, budget), rtol=1e-8)
    sheet = openpyxl.load_workbook("agreed.xlsx").active
    last_year = nights.loc[:, "2015":"2015"].sum().sum()
    expected = {"2016": budget, "Actual 2015": last_year, "Growth 2016": budget / last_year - 1}
    for header, value in expected.items():
        assert cell_of(sheet, ["Total", "Total"], header).value == pytest.approx(value)

    # The second: January's override has passed, and its actuals come off the budget.
    err = forecast("sales_jan.xlsx", "--plan", "agreed.xlsx", "-o", "rolled.xlsx")
    assert "left out 1 figure" in err
    left = budget - nights[JANUARY].sum()
    expected = shared_by_hand(bottom_of("rolled.xlsx", "statistical"), {("VIC", MARCH): 7000}, left)
    np.testing.assert_allclose(bottom_of("rolled.xlsx", "forecast"), expected, rtol=1e-8)
    sheet = openpyxl.load_workbook("rolled.xlsx").active
    assert cell_of(sheet, ["Total", "Total"], "2016").value == pytest.approx(budget)

    # The third: score what was agreed on the two months that have come in.
    more = ["--actuals", "sales_feb.xlsx", "-o", "scores.csv"]
    assert cli("score", "agreed.xlsx", *STRUCTURE, *more)[0] == 0
    scores = pd.read_csv("scores.csv").set_index(["level", "metric"])
    months = [JANUARY, FEBRUARY]
    rivals = {
        "forecast": agreed[months],
        "statistical": statistical[months],
        "last_year": nights.loc[:, "2015-01":"2015-02"],
    }
    for name, bottom in rivals.items():
        for level, actual in levels_of(nights[months]).items():
            errors = levels_of(bottom)[level].to_numpy() - actual.to_numpy()
            size = actual.sum().sum()
            assert scores.loc[(level, "wape"), name] == pytest.approx(np.abs(errors).sum() / size)
            assert scores.loc[(level, "bias"), name] == pytest.approx(errors.sum() / size)

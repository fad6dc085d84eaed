"""A figure in merged cells might mean each cell, or their total."""

import openpyxl
import pytest
from planner import STRUCTURE, by_series, long_result, monthly_sales

pytestmark = pytest.mark.slow

HEADER = ["region", "shop", "Oct 2024", "Nov 2024", "Dec 2024", "Reason"]


def save(path, rows, *ranges):
    book = openpyxl.Workbook()
    book.active.title = "Data"
    for row in rows:
        book.active.append(row)
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(path)


@pytest.mark.parametrize("figure", [900, "+5%", "<=900"])
@pytest.mark.parametrize(("cells", "count"), [("C2:E2", 3), ("C2:C3", 2), ("C2:D3", 4)])
def test_a_merged_figure_in_a_plan_is_refused(firm, figure, cells, count):
    save("plan.xlsx", [HEADER, ["North", "A", figure], ["North", "B"]], cells)
    status, _, err = firm("--plan", "plan.xlsx")
    assert status == 2
    assert f"Data!{cells}: a figure is merged over {count} cells" in err and "Unmerge" in err


def test_a_merged_figure_in_a_long_plan_is_refused(firm):
    rows = [["North", "A", "2024-10", 900], ["North", "A", "2024-11"]]
    save("plan.xlsx", [["region", "shop", "ds", "plan"], *rows], "D2:D3")
    assert "Data!D2:D3: a figure is merged" in firm("--plan", "plan.xlsx")[2]


def test_keys_reasons_and_dashes_may_be_merged(firm):
    rows = [["North", "A", 900, None, None, "Deal of 2024"], [None, "B", "-"]]
    save("plan.xlsx", [HEADER, *rows], "A2:A3", "F2:F3", "C3:E3")
    status, out, err = firm("--plan", "plan.xlsx")
    assert status == 0, err
    assert by_series(long_result(out))["North/A"].iloc[0] == 900


@pytest.mark.parametrize("command", ["forecast", "score"])
@pytest.mark.parametrize(("is_wide", "cells"), [(True, "D2:F2"), (True, "D2:D3"), (False, "D2:D3")])
def test_a_merged_figure_in_sales_is_refused(cli, firm, command, is_wide, cells):
    table = monthly_sales(36)
    if is_wide:
        table = table.pivot(index=["region", "shop"], columns="ds", values="y").reset_index()
    save("sold.xlsx", [list(table), *table.to_numpy().tolist()], cells)
    arguments = ["sold.xlsx", "--horizon", "3"]
    if command == "score":
        firm("-o", "forecast.csv", horizon=3)
        arguments = ["forecast.csv", "--actuals", "sold.xlsx"]
    status, _, err = cli(command, *arguments, *STRUCTURE)
    assert status == 2 and f"sold.xlsx, Data!{cells}: a figure is merged" in err

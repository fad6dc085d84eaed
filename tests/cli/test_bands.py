"""Words over the periods, such as Actual and Budget, are never skipped in silence."""

from pathlib import Path

import openpyxl
import pytest
from planner import STRUCTURE, monthly_sales, notes

from reconcile._messages import held_back
from reconcile.cli._options import Reading
from reconcile.cli.files import read_files

IN_EACH_CELL = ["Actual"] * 4 + ["Budget"] * 2
MERGED = ["Actuals 2024", "", "", "", "FY24 Fcst", ""]


def read(tmp_path, words, *, is_under=False, are_sales=True, ending="csv"):
    """Read six months of two shops, and return how many are kept, and the notes on the words."""
    header = ["shop", *(f"2024-0{month}" for month in range(1, 7))]
    top = [header, ["", *words]] if is_under else [["Volumes", *words], header]
    rows = [*top, ["A", *range(1, 7)], ["B", *range(11, 17)]]
    path = tmp_path / f"sales.{ending}"
    if ending == "csv":
        path.write_text("\n".join(",".join(map(str, row)) for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell or None for cell in row])
        book.save(path)
    with held_back() as said:
        files = read_files(Reading(structure="shop"), None, path, are_sales=are_sales)
    fates = [fate for note in said for fate in ("left out", "read alike") if fate in str(note)]
    return files.sources[0].table[files.values[0]].tolist(), fates


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("is_under", [False, True])
@pytest.mark.parametrize("words", [IN_EACH_CELL, MERGED])
def test_a_budget_is_no_sales(tmp_path, words, is_under, ending):
    values, fates = read(tmp_path, words, is_under=is_under, ending=ending)
    assert (values, fates) == ([1, 2, 3, 4, 11, 12, 13, 14], ["left out"])


@pytest.mark.parametrize(
    "words",
    [["", "", "", "", "Budget", ""], ["", "Actual", "", "", "Plan", ""], ["Actual", "Plan"] * 3],
)
def test_unclear_bands_are_refused(tmp_path, words):
    with pytest.raises(ValueError, match=r"line 1 has .* not clear which columns are actuals"):
        read(tmp_path, words)


@pytest.mark.parametrize(
    ("words", "options", "has_note"),
    [
        (IN_EACH_CELL, {"are_sales": False}, True),
        (["Ist", "", "", "", "Soll", ""], {}, True),
        (["kg"] * 3 + ["t"] * 3, {"is_under": True}, True),
        (["Budget"] * 6, {}, True),
        (["Actual"] * 6, {}, False),
        (["Q1", "", "", "2nd quarter", "", ""], {}, False),
        (["FY24 H1"] * 3 + ["FY24 H2"] * 3, {}, False),
        (["Sales by month", "", "", "", "", ""], {}, False),
    ],
)
def test_other_words_change_nothing(tmp_path, words, options, has_note):
    values, fates = read(tmp_path, words, **options)
    assert len(values) == 12
    assert fates == ["read alike"] * has_note


@pytest.mark.slow
def test_a_budget_is_not_scored(cli, firm):
    firm("-o", "first.xlsx")
    sales = monthly_sales(37).pivot(index=["region", "shop"], columns="ds", values="y")
    Path("banded.csv").write_text(f",,Actual{',' * 35}Budget,\n{sales.to_csv()}")
    sales.iloc[:, :35].to_csv("plain.csv")
    banded, plain = (
        cli("score", "first.xlsx", "--actuals", name, *STRUCTURE)
        for name in ("banded.csv", "plain.csv")
    )
    assert banded[:2] == plain[:2] and plain[0] == 0
    assert any("'Budget' over '2024-12-01" in note for note in notes(banded[2]))


def test_a_series_with_words_for_figures_is_no_band(tmp_path):
    path = tmp_path / "forecasts.csv"
    path.write_text("shop,2024-01,2024-02\nA,no forecast,no forecast\nB,1,2\nC,3,4\nD,5,6\n")
    with held_back(), pytest.raises(ValueError, match="line 2: 'no forecast'"):
        read_files(Reading(structure="shop"), None, path)

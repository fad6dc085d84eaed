"""What a planner types into a workbook is neither lost nor passed over in silence."""

import shutil
import subprocess
from pathlib import Path

import openpyxl
import pytest
from openpyxl.comments import Comment
from planner import STRUCTURE, cell_of, monthly_sales, notes, type_into

pytestmark = pytest.mark.slow

SHOP = ("North", "A")
OCTOBER = "2024-10-01"
UNREAD = "sheet Forecast"


@pytest.fixture
def typed(firm):
    firm("-o", "first.xlsx")
    type_into("first.xlsx", "typed.xlsx", {(*SHOP, OCTOBER): 700, (*SHOP, "2025"): "+5%"})


def score(cli, name, *more):
    monthly_sales(35).to_csv("later.csv", index=False)
    return cli("score", name, "--actuals", "later.csv", *STRUCTURE, *more)


def test_a_workbook_with_typed_figures_is_not_replaced(cli, firm, typed):
    before = Path("typed.xlsx").read_bytes()
    for status, _, err in (
        firm("-o", "typed.xlsx"),
        firm("-o", "typed.xlsx", "--plan", "first.xlsx"),
        score(cli, "first.xlsx", "-o", "typed.xlsx"),
    ):
        assert status == 2 and "which would be lost" in err and "--plan" in err
    assert Path("typed.xlsx").read_bytes() == before
    assert firm("-o", "first.xlsx")[0] == 0


def test_figures_that_came_from_a_plan_are_replaced_only_by_a_plan(firm, typed):
    for _ in range(2):
        assert firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")[0] == 0
    assert "would be lost" in firm("-o", "agreed.xlsx")[2]
    type_into("agreed.xlsx", "agreed.xlsx", {(*SHOP, OCTOBER): 701})
    assert "would be lost" in firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")[2]


def test_other_files_are_replaced(firm):
    book = openpyxl.Workbook()
    book.active.title = "Plan"
    book.active.append(["shop", "2025"])
    book.active.append(["A", 5])
    book.save("own.xlsx")
    Path("broken.xlsx").write_bytes(b"PK\x03\x04")
    assert firm("-o", "own.xlsx")[0] == firm("-o", "broken.xlsx")[0] == 0


def test_score_says_that_typed_figures_were_never_handed_back(cli, firm, typed):
    assert "so they are not scored" in score(cli, "typed.xlsx")[2]
    firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")
    for name in ("first.xlsx", "agreed.xlsx"):
        status, _, err = score(cli, name)
        assert status == 0 and "not scored" not in err and UNREAD not in err


def test_typing_over_the_forecast_is_pointed_out(firm, typed):
    assert UNREAD not in firm("--plan", "typed.xlsx")[2]
    book = openpyxl.load_workbook("typed.xlsx")
    cell_of(book["Forecast"], SHOP, "2024-11-01").value = 800
    book.save("over.xlsx")
    assert "figures were changed in its sheet Forecast" in firm("--plan", "over.xlsx")[2]
    book.custom_doc_props.props.clear()
    book.save("bare.xlsx")
    assert "is not read, even if you typed over it" in firm("--plan", "bare.xlsx")[2]


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_saving_in_a_spreadsheet_program_is_no_change(cli, firm, typed, tmp_path):
    firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved"]
    subprocess.run([*command, "agreed.xlsx"], check=True, capture_output=True)
    status, _, err = score(cli, "saved/agreed.xlsx")
    assert status == 0 and "not scored" not in err and UNREAD not in err
    assert firm("--plan", "typed.xlsx", "-o", "saved/agreed.xlsx")[0] == 0


@pytest.mark.parametrize("source", ["typed.xlsx", "first.xlsx"])
def test_a_column_of_reasons_is_carried_over_as_text(firm, typed, source):
    book = openpyxl.load_workbook(source)
    book["Plan"].cell(1, book["Plan"].max_column + 1, "Reason")
    reasons = {SHOP: "5% from a new broker", ("South", "Total"): "=no formula"}
    for labels, reason in reasons.items():
        cell = cell_of(book["Plan"], labels, "Reason")
        cell.value = reason
        cell.data_type = "s"
    book.save("reasons.xlsx")
    status, _, err = firm("--plan", "reasons.xlsx", "-o", "next.xlsx")
    assert status == 0 and not any("Reason" in note for note in notes(err))
    sheet = openpyxl.load_workbook("next.xlsx")["Plan"]
    for labels, reason in reasons.items():
        cell = cell_of(sheet, labels, "Reason")
        assert (cell.value, cell.data_type) == (reason, "s")
    assert cell_of(sheet, ("North", "B"), "Reason").value is None


@pytest.mark.parametrize(("figure", "has_note"), [(800, True), (700, False)])
def test_a_copy_of_the_plan_with_other_figures_is_named(firm, typed, figure, has_note):
    firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")
    book = openpyxl.load_workbook("agreed.xlsx")
    copy = book.copy_worksheet(book["Plan"])
    copy.title = "Upside"
    cell_of(copy, SHOP, OCTOBER).value = figure
    book.create_sheet("Empty")
    book.save("copied.xlsx")
    said = notes(firm("--plan", "copied.xlsx")[2])
    assert any("other figures in 'Upside'. To use" in note for note in said) == has_note
    assert any("other figures" in note for note in said) == has_note
    assert "other figures" not in firm("--plan", "copied.xlsx", "--plan-sheet", "Upside")[2]


@pytest.mark.parametrize("header", ["Q4 comment", "Reason 2"])
def test_a_comment_is_no_figure_whatever_its_header(cli, firm, typed, header):
    firm("--plan", "typed.xlsx", "-o", "agreed.xlsx")
    book = openpyxl.load_workbook("agreed.xlsx")
    book["Plan"].cell(1, book["Plan"].max_column + 1, header)
    cell_of(book["Plan"], SHOP, header).value = "fair"
    book.save("agreed.xlsx")
    status, _, err = score(cli, "agreed.xlsx")
    assert status == 0 and "not scored" not in err


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("Workings", "A1"),
        ("Plan", "Z4"),
        ("Plan", "A20"),
        ("Forecast", "C4"),
        ("Last year", "C4"),
        ("Notes", "B1"),
        ("reconciled", "K2"),
    ],
)
def test_a_workbook_with_other_work_is_not_replaced(firm, typed, title, cell):
    book = openpyxl.load_workbook("first.xlsx")
    book.save("saved.xlsx")
    sheet = book[title] if title in book else book.create_sheet(title)
    sheet[cell] = 123
    book.save("worked.xlsx")
    before = Path("worked.xlsx").read_bytes()
    for more in ([], ["--plan", "typed.xlsx"]):
        status, _, err = firm("-o", "worked.xlsx", *more)
        assert status == 2 and "would be lost" in err and repr(title) in err
    assert Path("worked.xlsx").read_bytes() == before
    assert firm("-o", "saved.xlsx")[0] == 0


def test_work_is_found_without_the_checksums(firm, typed):
    book = openpyxl.load_workbook("first.xlsx")
    book.custom_doc_props.props.clear()
    book.save("bare.xlsx")
    book["Plan"]["Z1"] = "Reason"
    book["Plan"]["Z4"] = "fair"
    book.create_sheet("Workings")
    book.save("worked.xlsx")
    assert firm("-o", "bare.xlsx")[0] == 0
    status, _, err = firm("-o", "worked.xlsx")
    assert status == 2 and "'Workings'" in err and "'Reason'" in err


def test_comments_are_named_and_not_replaced(firm, typed):
    book = openpyxl.load_workbook("first.xlsx")
    book["Plan"]["C4"].comment = Comment("A fair", "planner")
    book.save("commented.xlsx")
    status, _, err = firm("--plan", "commented.xlsx", "-o", "next.xlsx")
    assert status == 0 and "lacks its 1 comment (on 'Plan!C4')" in err
    status, _, err = firm("-o", "commented.xlsx")
    assert status == 2 and "'Plan!C4'), which would be lost" in err


def test_a_figure_with_a_doubtful_comma_is_named_by_its_cell(firm, typed):
    (address,) = type_into("first.xlsx", "comma.xlsx", {(*SHOP, OCTOBER): "5,400"})
    status, _, err = firm("--plan", "comma.xlsx")
    assert status == 2 and f"{address}: '5,400'" in err and "--decimal" in err


def test_a_new_item_may_be_a_series_that_has_no_row(firm, typed):
    book = openpyxl.load_workbook("typed.xlsx")
    cell_of(book["Plan"], SHOP, "2025").value = None
    cell_of(book["Plan"], SHOP, "shop").value = "Old name"
    book.save("renamed.xlsx")
    assert "have 'North / A', which has no row" in firm("--plan", "renamed.xlsx")[2]
    status, _, err = firm(plan="region,shop,2024-10-01\nNorth,New,50\n")
    assert status == 0 and "planned as new" in err and "has no row" not in err

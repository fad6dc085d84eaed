"""The workbook of `reconcile forecast`: what it shows, and that it can be handed back."""

import shutil
import subprocess

import openpyxl
import pandas as pd
import pytest
from command_line import K
from oracle import assert_close
from planner import STRUCTURE, by_series, cell_of, long_result, monthly_sales, notes, type_into

JANUARY = "2025-01-01"


@pytest.fixture
def book(firm):
    assert firm("-o", "first.xlsx")[0] == 0
    return openpyxl.load_workbook("first.xlsx")


def test_the_released_sheets_come_first_and_the_wide_one_is_active(book, firm):
    assert book.sheetnames[:4] == ["reconciled", "largest changes", "Forecast", "Plan"]
    assert [sheet.title for sheet in book if sheet.sheet_view.tabSelected] == ["Forecast"]
    assert book.active.title == "Forecast"
    long = pd.read_excel("first.xlsx", engine="openpyxl")
    assert list(long) == ["region", "shop", "ds", "base", "forecast"]
    assert_close(long["forecast"], long_result(firm()[1])["forecast"])


def test_totals_years_and_growth(book):
    sheet = book["Forecast"]
    labels = [(row[0].value, row[1].value) for row in sheet.iter_rows(min_row=2, max_row=4)]
    assert labels == [("Total", "Total"), ("North", "Total"), ("North", "A")]
    ahead = by_series(pd.read_excel("first.xlsx", dtype={"shop": str}, engine="openpyxl"))["North"]
    past = monthly_sales().query("region == 'North'").groupby("ds")["y"].sum()
    this_year = past["2024":].sum() + ahead[:3].sum()
    expected = {
        JANUARY: ahead[JANUARY],
        "2024": this_year,
        "2025": ahead[3:].sum(),
        "Next 12 months": ahead[:12].sum(),
        "Actual a year before": past[-12:].sum(),
        "Growth": ahead[:12].sum() / past[-12:].sum() - 1,
        "Actual 2023": past["2023":"2023"].sum(),
        "Growth 2024": this_year / past["2023":"2023"].sum() - 1,
        "Growth 2025": ahead[3:].sum() / this_year - 1,
    }
    for header, value in expected.items():
        assert cell_of(sheet, ["North", "Total"], header).value == pytest.approx(value), header
    last_year = cell_of(book["Last year"], ["North", "Total"], "2024-01-01")
    assert last_year.value == pytest.approx(past["2024-01-01"])
    assert last_year.coordinate == cell_of(sheet, ["North", "Total"], JANUARY).coordinate


@pytest.mark.slow
def test_a_year_that_the_horizon_cuts_short_says_so(firm):
    firm("-o", "short.xlsx", horizon=5)
    book = openpyxl.load_workbook("short.xlsx")
    part = cell_of(book["Forecast"], ["North", "A"], "2025 to Feb")
    assert part.coordinate == cell_of(book["Plan"], ["North", "A"], "2025").coordinate
    before = monthly_sales().query("shop == 'A' and '2024-01-01' <= ds <= '2024-02-01'")["y"].sum()
    same_months = cell_of(book["Forecast"], ["North", "A"], "Actual 2024, same months")
    assert same_months.value == pytest.approx(before)


def test_handed_back_untouched_it_changes_nothing(book, firm):
    _, out, err = firm("--plan", "first.xlsx")
    assert long_result(out)["forecast"].equals(long_result(firm()[1])["forecast"])
    assert "Only figures in the sheet 'Plan' are read" in notes(err)[0]


def test_overrides_are_marked_and_kept_for_the_next_round(book, firm):
    figures = {
        ("North", "A", JANUARY): 900,
        ("South", "007", JANUARY): "+5%",
        ("South", "C", "2025-02-01"): "100 to 300.5",
        ("South", "C", "2025-03-01"): ">=600",
        ("South", "C", "2025-11-01"): "<=100",
        ("Total", "Total", "2025"): 20000,
    }
    type_into("first.xlsx", "typed.xlsx", figures)
    assert firm("--plan", "typed.xlsx", "-o", "agreed.xlsx", horizon=6)[0] == 0
    agreed = openpyxl.load_workbook("agreed.xlsx")
    for (*labels, header), value in figures.items():
        assert cell_of(agreed["Plan"], labels, header).value == value
    cells = [cell for row in agreed["Forecast"].iter_rows() for cell in row]
    override = cell_of(agreed["Forecast"], ["North", "A"], JANUARY)
    assert override.value == 900
    assert sum(cell.fill.fgColor == override.fill.fgColor for cell in cells) == 5
    statistical = agreed["Statistical"][override.coordinate].value
    assert statistical == cell_of(book["Forecast"], ["North", "A"], JANUARY).value
    assert firm("--plan", "agreed.xlsx")[1] == firm("--plan", "typed.xlsx")[1]


def test_a_cell_that_shows_a_percentage_is_a_change(book, firm):
    type_into("first.xlsx", "typed.xlsx", {("North", "A", JANUARY): 0.05}, "0.0%")
    table = long_result(firm("--plan", "typed.xlsx")[1])
    ratio = by_series(table) / by_series(table, "statistical")
    assert_close(ratio.loc[JANUARY, "North/A"], 1.05)


def test_errors_name_the_spreadsheets_cells(book, firm):
    figures = {("North", "Total", JANUARY): 500, ("North", "A", JANUARY): 900}
    total, part = type_into("first.xlsx", "typed.xlsx", figures)
    err = firm("--plan", "typed.xlsx")[2]
    assert f"{total} (North, Jan 2025: 500); {part} (North / A, Jan 2025: 900)" in err
    type_into("first.xlsx", "typed.xlsx", {("North", "A", JANUARY): "=Forecast!F4*2"})
    assert (
        f"{part}: '=Forecast!F4*2' is a formula that was never" in firm("--plan", "typed.xlsx")[2]
    )


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("soffice"), reason="There is no LibreOffice on the PATH.")
def test_a_plan_that_libreoffice_computed_and_saved(book, firm, tmp_path):
    place = cell_of(book["Plan"], ["North", "A"], JANUARY).coordinate
    type_into("first.xlsx", "typed.xlsx", {("North", "A", JANUARY): f"=Forecast!{place}*1.2"})
    type_into("typed.xlsx", "typed.xlsx", {("South", "007", JANUARY): "=-10%"}, "0%")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = ["--headless", "--convert-to", "xlsx", "--outdir", "saved", "typed.xlsx"]
    subprocess.run(["soffice", profile, *convert], check=True, capture_output=True)
    table = long_result(firm("--plan", "saved/typed.xlsx")[1])
    ratio = by_series(table) / by_series(table, "statistical")
    assert_close(ratio.loc[JANUARY, ["North/A", "North/B", "South/007"]], [1.2, 1, 0.9])


def test_users_text_stays_text_and_a_brand_may_be_called_total(cli):
    brands = {"=1+1": 50, "Total": 10, "http://x.org": 40, "<r>a</r>": 5}
    months = pd.date_range("2024-01-01", periods=8, freq="MS").strftime("%Y-%m")
    pivot = pd.DataFrame(dict.fromkeys(months, brands)).to_csv(index_label="k")
    more = [*K, "--horizon", "1"]
    assert cli("forecast", "in", *more, "-o", "first.xlsx", file=pivot)[0] == 0
    book = openpyxl.load_workbook("first.xlsx")
    assert [cell.value for cell in book["Plan"]["A"]] == ["k", "(All)", *brands]
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    type_into("first.xlsx", "typed.xlsx", {("Total", "2024-09-01"): 12, ("=1+1", "2024-09-01"): 60})
    out = cli("forecast", "in", *more, "--plan", "typed.xlsx")[1]
    assert_close(long_result(out)["forecast"], [117, 60, 12, 40, 5])


@pytest.mark.slow
def test_the_wide_layout_has_the_same_figures_and_adds_up(firm, cli):
    more = ["--grains", "year", "--coverage", "80"]
    long = long_result(firm(*more)[1]).query("shop == 'A'").set_index(["grain", "ds"])
    firm(*more, "--layout", "wide", "-o", "wide.xlsx")
    wide = pd.read_excel("wide.xlsx", engine="openpyxl").set_index("shop").loc["A"]
    assert_close(wide["Jan 2025"], long.loc[("month", JANUARY), "forecast"])
    assert_close(wide["2025-hi-80"], long.loc[("year", JANUARY), "forecast-hi-80"])
    assert cli("check", "wide.xlsx", *STRUCTURE)[0] == 0


@pytest.mark.slow
def test_a_fiscal_year_has_a_column_to_plan_in(firm):
    more = ["--grains", "YS-JUL"]
    firm(*more, "-o", "first.xlsx")
    type_into("first.xlsx", "typed.xlsx", {("Total", "Total", "Jul 2024 to Jun 2025"): 20000})
    table = long_result(firm(*more, "--plan", "typed.xlsx")[1])
    assert table.query("region.isna() and grain == 'YS-JUL'")["forecast"].tolist() == [20000]

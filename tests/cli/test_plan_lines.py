"""No row and no column of a plan is lost in silence. The sales end in Sep 2024."""

import shutil

import openpyxl
import pandas as pd
import pytest
from oracle import assert_close
from planner import STRUCTURE, by_series, cell_of, long_result, monthly_sales, notes, type_into

OCTOBER = "2024-10-01"
WIDE = "region,shop,Oct 2024,Nov 2024,2024\n"
LONG = "region,shop,ds,plan\n"


@pytest.fixture
def planned(firm):
    """Return the forecasts as dates by series, and the notes as one text."""

    def call(plan):
        status, out, err = firm(plan=plan, horizon=3)
        assert status == 0, err
        return by_series(long_result(out)), "\n".join(notes(err))

    return call


def add_to_plan(firm, rows=(), columns=()):
    """Save typed.xlsx, with more rows, and with columns of {header: {labels: value}}."""
    firm("-o", "first.xlsx", horizon=3)
    book = openpyxl.load_workbook("first.xlsx")
    sheet = book["Plan"]
    for row in rows:
        sheet.append(row)
    for header, values in dict(columns).items():
        column = sheet.max_column + 1
        sheet.cell(1, column, header)
        for labels, value in values.items():
            sheet.cell(cell_of(sheet, labels, "shop").row, column, value)
    book.save("typed.xlsx")


def hand_back(firm, source="typed.xlsx", **settings):
    """Return the next workbook's sheet Plan, and the notes as one text."""
    status, _, err = firm("--plan", source, "-o", "next.xlsx", horizon=3, **settings)
    assert status == 0, err
    return openpyxl.load_workbook("next.xlsx")["Plan"], "\n".join(notes(err))


@pytest.mark.parametrize(
    ("plan", "first", "second"),
    [
        (WIDE + "East,Total,30,,\nEast,D,10,,\nEast,E,,,\n", [10, 0, 0], [20, 0, 0]),
        (WIDE + "East,Total,,,60\nEast,D,,,\nEast,E,-,,\n", [10, 10, 10], [10, 10, 10]),
        (WIDE + "East,Total,,,60\nEast,D,35,,\nEast,E,,,\n", [35, 5, 5], [5, 5, 5]),
        (WIDE + "East,D,10,,\nEast,E,,,\n", [10, 0, 0], [0, 0, 0]),
        (LONG + "East,,2024-10,30\nEast,D,2024-09,7\nEast,E,2024-10,\n", [15, 0, 0], [15, 0, 0]),
        (LONG + "East,D,,\nEast,E,,\nEast,,2024-10,30\n", [15, 0, 0], [15, 0, 0]),
    ],
)
def test_blank_rows_of_a_new_sum_share_what_it_leaves(planned, plan, first, second):
    after, said = planned(plan)
    assert_close(after["East/D"], first)
    assert_close(after["East/E"], second)
    assert "'East / D', 'East / E' has no sales" in said and "share equally" in said


def test_a_blank_row_takes_the_rest_of_a_total_that_needs_it(planned):
    rows = "Total,Total,2000,,\nNorth,Total,900,,\nSouth,C,400,,\nSouth,007,200,,\n"
    after, said = planned(WIDE + rows + "North,Gone,,,\nSouth,New,,,\n")
    assert_close(after["South/New"], [500, 0, 0])
    assert "North/Gone" not in after
    assert "'South / New' has no sales and no figure (line 7)" in said
    assert "'North / Gone' is not in the sales" in said


def test_a_conflict_that_no_blank_row_settles_is_refused(firm):
    plan = WIDE + "North,Total,900,,\nNorth,A,1000,,\nNorth,New,,,\n"
    status, _, err = firm(plan=plan, horizon=3)
    assert status == 2 and "line 2 (North, Oct 2024: 900); line 3" in err


@pytest.mark.parametrize("figures", ["", "North,Total,900,,\nTotal,Total,,,+1%\n"])
def test_an_old_row_changes_nothing_and_is_named(planned, figures):
    after, said = planned(WIDE + figures + "West,Total,,,\nWest,Old,,,\nNorth,Gone,,,\n")
    assert after.equals(planned(WIDE + figures + "North,A,,,\n")[0])
    assert "'West / Old', 'North / Gone', 'West' is not in the sales" in said


@pytest.mark.slow
def test_blank_rows_of_new_items_stay_from_one_workbook_to_the_next(firm):
    add_to_plan(firm, [["East", "Total", None, 30], ["East", "D", 5, 10], ["East", "E"]])
    hand_back(firm)
    sheet, _ = hand_back(firm, shutil.copy("next.xlsx", "agreed.xlsx"), n_months=34)
    assert cell_of(sheet, ("East", "E"), "2024-11-01").value is None
    forecasts = openpyxl.load_workbook("next.xlsx")["Forecast"]
    assert cell_of(forecasts, ("East", "E"), "2024-11-01").value == pytest.approx(20)


@pytest.mark.slow
def test_blank_rows_of_a_new_sum_with_several_measures(cli, tmp_path):
    sales = monthly_sales().assign(revenue=lambda table: 2 * table["y"])
    sales.to_csv("sales.csv", index=False)
    (tmp_path / "plan.csv").write_text(
        "region,shop,measure,Oct 2024\nEast,Total,y,30\nEast,D,y,10\nEast,E,y,\n"
        "East,Total,price,3\nEast,D,price,\nEast,E,price,\nEast,E,revenue,\nNorth,Gone,revenue,\n"
    )
    more = ["--ratio", "price=revenue/y", "--horizon", "1", "--plan", "plan.csv"]
    status, out, err = cli("forecast", "sales.csv", *STRUCTURE, *more)
    assert status == 0, err
    result = long_result(out)
    assert_close(by_series(result.query("measure == 'y'"))["East/E"], [20])
    assert_close(by_series(result.query("measure == 'revenue'"))["East"], [90])
    assert "plan.csv: 'North / Gone' is not in the sales" in err


@pytest.mark.slow
def test_every_added_column_is_carried_and_those_with_figures_are_named(firm):
    a, b = ("North", "A"), ("North", "B")
    texts = {
        "Promo": {a: "P12"},
        "Ticket": {a: "T-1"},
        "Q4 comment": {b: "Xmas"},
        "Why": {a: "2 for 1", b: "x"},
    }
    figures = {"Budget": {a: 1800, b: "tbc"}, "Fbe 2025": {a: "+5%"}, "Cap": {b: "10 to 20"}}
    add_to_plan(firm, columns=texts | figures | {"Due": {a: pd.Timestamp(OCTOBER)}})
    for source in ("typed.xlsx", "agreed.xlsx"):
        sheet, said = hand_back(firm, source)
        for header, values in (texts | figures | {"Due": {a: OCTOBER}}).items():
            assert {labels: cell_of(sheet, labels, header).value for labels in values} == values
        assert "the figures under 'Budget', 'Fbe 2025', 'Cap' are not used" in said
        assert not any(header in said for header in [*texts, "Due"])
        shutil.move("next.xlsx", "agreed.xlsx")
    said = firm("--plan", "typed.xlsx", horizon=3)[2]
    assert "'Promo', 'Ticket', 'Q4 comment', 'Why', 'Due' is not used" in said


@pytest.mark.slow
def test_a_cell_beside_no_series_is_named(firm):
    add_to_plan(firm, [["North", "Gone"]], {"Owner": {("North", "Gone"): "Sales"}})
    assert "'Owner' is kept only beside the series" in hand_back(firm)[1]


@pytest.mark.slow
def test_a_column_with_no_header_is_named(firm):
    add_to_plan(firm, columns={None: {("North", "A"): "see mail"}})
    assert "column 7 has no header, so it is left out" in hand_back(firm)[1]


@pytest.mark.parametrize(
    "plan",
    [
        "region,shop,Oct 2024,Promo,Empty\nNorth,A,900,P12,\n",
        "region,shop,ds,plan,Promo,Empty,base\nNorth,A,2024-10,900,P12,,800\n",
        "region,shop,Month,plan,Promo\nNorth,A,2024-10,,P12\n",
    ],
)
def test_a_column_that_is_not_carried_is_named(planned, plan):
    assert "plan.csv: 'Promo' is not used" in planned(plan)[1]


@pytest.mark.slow
def test_a_reason_whose_figure_has_passed_is_kept(firm):
    add_to_plan(firm, columns={"Reason": {("North", "A"): "fair", ("North", "B"): "works"}})
    figures = {
        ("North", "A", OCTOBER): 700,
        ("North", "B", OCTOBER): 7,
        ("North", "B", "2024-11-01"): 8,
    }
    type_into("typed.xlsx", "typed.xlsx", figures)
    sheet, _ = hand_back(firm, n_months=34)
    assert cell_of(sheet, ("North", "A"), "Reason").value == "fair"


@pytest.mark.parametrize("typed", ["-100%", "<=0", "0"])
def test_a_stop_is_shown_and_is_no_surprise(planned, typed):
    after, said = planned(WIDE + f"North,Total,{typed},,\n")
    assert after.loc[OCTOBER, "North"] == 0
    assert "to 0 (-100.0%)" in said and "would be usual" not in said


def test_a_change_to_a_begun_year_says_how_far_the_rest_moves(planned):
    before = planned(WIDE + "North,A,,,\n")[0]["North"].sum()
    after, said = planned(WIDE + "North,Total,,,+10%\n")
    rest = after["North"].sum()
    move = f"from {before:,.0f} to {rest:,.0f} ({rest / before - 1:+.1%})"
    assert f"line 2 (North, 2024: +10%) takes Oct 2024 to Dec 2024 {move}" in said

"""The command on planners' files: pivot tables, workbooks, zones, labels and currencies."""

import gzip
import io
import zipfile
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from oracle import assert_close

from reconcile.linalg import _arrays

FILES = Path(__file__).parent / "files"
CITIES = ["--structure", "state/city", "--time", "month"]
K = ["--structure", "k"]


def read(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def numbers(text, column):
    return read(text)[column].astype(float)


@pytest.fixture
def on(cli):
    def call(command, name, *more):
        return cli(command, str(FILES / name), *more)

    return call


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("pivot_subtotals.csv", "'NSW Total', 'VIC Total' are totals"),
        ("pivot_blank_repeats.csv", "filled down"),
        ("merged_keys.xlsx", "filled down"),
    ],
)
def test_a_pivot_table_that_adds_up_comes_back_unchanged(on, name, note):
    status, out, err = on("run", name, *CITIES)
    assert status == 0
    assert_close(sorted(numbers(out, "forecast")), [30, 40, 60, 70, 100, 100, 200])
    assert note in err
    assert ("Grand Total" in out) == ("subtotals" in name)
    assert on("check", name, *CITIES)[:2] == (0, "Everything adds up: 3 sums checked.\n")


PIVOTS = {
    "totals beside the parent": (
        "a,b,ds,f\nX,p,1,1\nX,q,1,2\nX,Total,1,4\nY,r,1,3\nY,Y Total,1,3\nTotal,Total,1,6"
    ),
    "an outline": (
        "a,b,ds,f\nX,,,\n,p,1,1\n,q,1,2\nTotal X,,1,4\nY,,,\n,r,1,3\nTotal Y,,1,3\nGrand Total,,1,6"
    ),
    "in German": (
        "a,b,ds,f\nX,p,1,1\n,q,1,2\nX Ergebnis,,1,4\nY,r,1,3\nY Ergebnis,,1,3\nGesamtergebnis,,1,6"
    ),
    "a bare total under each block": (
        "a,b,ds,f\nX,p,1,1\n,q,1,2\n,Subtotal,1,4\nY,r,1,3\n,Subtotal,1,3\n,Grand Total,1,6"
    ),
    "the date in front": "ds,a,b,f\n1,X,p,1\n,,q,2\n,X Total,,4\n,Y,r,3\n,Y Total,,3\n1 Total,,,6",
}


@pytest.mark.parametrize("form", PIVOTS)
def test_other_pivot_tables(cli, form):
    status, out, _ = cli(
        "run", "in", "--structure", "a/b", "--method", "bottom-up", file=PIVOTS[form]
    )
    assert status == 0
    assert_close(numbers(out, "f"), [1, 2, 3, 3, 3, 6])


def test_blank_repeats_of_crossed_keys_and_beside_dates(cli):
    file = (
        "a,b,ds,f\nX,p,1,1\n,,2,1\n,q,1,2\n,,2,2\nY,p,1,3\n,,2,3\n,q,1,4\n,,2,4\nTotal,,1,0\n,,2,0"
    )
    out = cli("run", "in", "--structure", "a * b", "--method", "bottom-up", file=file)[1]
    assert_close(numbers(out, "f")[-2:], [10, 10])


def test_a_series_named_total_stays_one(cli):
    file = "k,ds,f\nShell,1,1\nTotal,1,2\n,1,3"
    status, out, err = cli("check", "in", *K, file=file)
    assert (status, out) == (0, "Everything adds up: 1 sum checked.\n")
    assert "'Total' count as series of their own" in err


def test_a_total_by_name_among_blank_ones_is_checked(on):
    status, out, _ = on("check", "total_word_with_blanks.csv", *CITIES)
    assert status == 1
    assert "is 260, but its parts sum to 200" in out


def test_months_across_the_columns_come_back_so(on):
    status, out, _ = on("run", "wide_months.csv", *CITIES)
    assert list(read(out)) == ["state", "city", "Jan-24", "Feb-24", "Mar-24"]
    assert_close(numbers(out, "Jan-24"), [62.5, 42.5, 105])
    assert_close(numbers(out, "Mar-24"), [64, 44, 108])
    assert (status, on("check", "wide_months.csv", *CITIES)[0]) == (0, 1)


def test_a_wide_file_with_a_quarter_and_a_total(cli):
    file = (
        "k,2024-01,2024-02,2024-03,2024 Q1,Total,unit\n"
        "A,1,2,3,9,6,kg\nB,1,1,1,3,3,kg\nTotal,2,3,4,9,8,kg\n\nSource,,,,,,"
    )
    assert "'Total' in line 4 is 8" in cli("check", "in", *K, file=file)[1]
    result = read(cli("run", "in", *K)[1]).set_index("k").drop(columns="unit").astype(float)
    assert_close(result.iloc[:, :3].sum(axis=1), result["2024 Q1"])
    assert_close(result["Total"], result["2024 Q1"])
    assert_close(result.loc["A"] + result.loc["B"], result.loc["Total"])
    assert 6 < result.loc["A", "Total"] < 9


def test_a_word_under_a_wide_table_is_a_note_or_is_named(cli):
    file = "k,2024-01,2024-02\nTotal,12,12\nA,4,4\nB,5,5\nUnaudited\n"
    assert "If line 5 is a note" in cli("run", "in", *K, file=file)[2]
    file = "k,2024-01,2024-02\nA,4,4\nB,5,5\nTotal,12,12\nUnaudited\n"
    _, out, err = cli("run", "in", *K, "--method", "ols", file=file)
    assert_close(numbers(out, "2024-01"), [5, 6, 11])
    assert "skipped 1 line" in err


def test_sheets(on):
    _, out, err = on("run", "hidden_sheet.xlsx", *K)
    assert_close(numbers(out, "f"), [47.5, 57.5, 105])
    assert "not 'Old (hidden)'" in err
    assert "read the sheet 'Jan', not 'Feb'" in on("run", "two_sheets.xlsx", *K)[2]
    assert_close(
        numbers(on("run", "two_sheets.xlsx", *K, "--sheet", "feb")[1], "f"), [47.5, 57.5, 105]
    )
    assert "one of 'Jan', 'Feb'" in on("run", "two_sheets.xlsx", *K, "--sheet", "Mar")[2]


@pytest.mark.parametrize(
    ("name", "more", "message"),
    [
        (
            "xlsxwriter_formula.xlsx",
            [],
            "line 4: '=SUM(C2:C3)' is a formula that was never computed",
        ),
        ("year_first_short.csv", [], "--date-order ymd"),
        ("dot_thousands.tsv", [], "Pass --decimal ,"),
        ("days_in_month_orders.csv", ["--order", "o"], "--grain"),
    ],
)
def test_files_that_get_an_error(on, name, more, message):
    status, out, err = on("run", name, *K, *more)
    assert (status, out) == (2, "")
    assert message in err


def test_the_flags_that_those_errors_name_work(on):
    assert "2024-01-31" in on("run", "year_first_short.csv", *K, "--date-order", "ymd")[1]
    assert_close(
        numbers(on("run", "dot_thousands.tsv", *K, "--decimal", ",")[1], "f"), [1234, 950, 2184]
    )


def workbook(rows, style=None):
    buffer = io.BytesIO()
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if style:
        style(book.active)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("cell", "message"), [("=C2+C3", "never computed"), ("#DIV/0!", "line 4: '#DIV/0!' is not")]
)
def test_a_cell_with_no_value_is_not_a_missing_one(cli, cell, message):
    file = workbook([["k", "ds", "f"], ["A", 1, 4], ["B", 1, 5], [None, 1, cell]])
    assert message in cli("run", "in", *K, file=file)[2]


def test_computed_formulas_and_padded_keys(cli, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "in.xlsx") as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([["k", "ds", "f"], [None, 1, 4], ["B", 1, 5], [None, 1]]):
            sheet.write_row(at, 0, row)
        sheet.write_number(1, 0, 7, book.add_format({"num_format": "000"}))
        sheet.write_formula(3, 2, "=C2+C3", None, 9)
    assert cli("run", "in.xlsx", *K)[1] == "k,ds,f\n007,1,4.0\nB,1,5.0\n,1,9.0\n"


def test_times_with_a_zone_come_back_as_they_were(on, tmp_path):
    out = on("run", "offset_6_hourly.csv", *K)[1]
    assert read(out)["ds"].equals(read((FILES / "offset_6_hourly.csv").read_text())["ds"])
    assert on("run", "hourly_berlin.parquet", *K, "-o", "out.parquet")[0] == 0
    given, result = map(
        pd.read_parquet, (FILES / "hourly_berlin.parquet", tmp_path / "out.parquet")
    )
    pd.testing.assert_series_equal(result["ds"], given["ds"])
    assert_close(result["f"][:3], [4.75, 5.75, 10.5])


def test_offsets_that_change_give_a_day_of_23_hours(cli):
    hours = pd.date_range("2024-03-31", periods=23, freq="h", tz="Europe/Berlin")
    rows = [f"A,{hour.isoformat()},hour,1" for hour in hours] + ["A,2024-03-31,day,23"]
    file = "\n".join(["k,ds,g,f", *rows])
    assert (
        cli("check", "in", *K, "--grain", "g", file=file)[1]
        == "Everything adds up: 1 sum checked.\n"
    )


@pytest.mark.parametrize("name", ["month_day.csv", "fiscal_years.csv"])
def test_periods_that_are_no_dates_are_labels(on, name):
    _, out, err = on("run", name, *K)
    assert read(out)["ds"].equals(read((FILES / name).read_text())["ds"])
    assert_close(numbers(out, "f"), [4.75, 5.75, 10.5] * 2)
    assert "kept as labels" in err


@pytest.mark.parametrize(
    "labels",
    [
        ["2023-24"],
        ["2010-11", "2011-12"],
        ["Q1 24"],
        ["2024 H1"],
        ["FY24 Q1"],
        ["P01"],
        ["Jan", "Feb"],
        ["Jan 15"],
        ["Week 3"],
        ["FY2023/24"],
    ],
)
def test_other_labels(cli, labels):
    file = "k,ds,f\n" + "".join(f"A,{one},4\n,{one},4\n" for one in labels)
    assert cli("run", "in", *K, file=file)[1] == file.replace(",4\n", ",4.0\n")


def test_a_fiscal_quarter_begins_in_its_own_month(on):
    assert set(read(on("run", "fiscal_period.parquet", *K)[1])["ds"]) == {"2023-07-01"}


@pytest.mark.parametrize("name", ["comma_style_zero.csv", "accounting_zero.csv"])
def test_the_accounting_dash_is_zero(on, name):
    _, out, err = on("run", name, *K)
    assert_close(numbers(out, "f"), [1251, 16.5, 1267.5])
    assert "accounting format's zero" in err


def test_a_missing_value_that_is_filled_is_reported(cli):
    assert "1 missing value filled in" in cli("run", "in", *K, file="k,ds,f\nA,1,4\nB,1,-\n,1,9")[2]


@pytest.mark.parametrize(
    "form", ["₹{}", "R$ {}", "{} kr", "CHF {}", "{} zł", "US${}", "Rs. {}", "{}円", "(₩ {})"]
)
def test_any_currency_is_read(cli, form):
    file = "k,ds,f\n" + "".join(
        f"{k},1,{form.format(x)}\n" for k, x in (("A", 4), ("B", 5), ("", 9))
    )
    assert_close(numbers(cli("run", "in", *K, file=file)[1], "f").abs(), [4, 5, 9])


def test_check_reads_every_column_or_says_that_it_did_not(on, cli):
    assert on("check", "rupee_column.csv", *K)[0] == 1
    assert "currencies '$', '€'" in cli("check", "in", *K, file="k,ds,f\nA,1,$4\nB,1,€5\n,1,$9")[2]
    for file, text in (
        ("k,ds,f,g\nA,1,4,4 kg\nB,1,5,5 kg\n,1,9,20 kg", "the column 'g'"),
        ("k,ds,f\nA,1,4\nB,1,5\n,1,9\nA,2,4\n,2,20", "1 sum could not be checked"),
        ("k,ds,f\nA,1,4\nB,1,5\n,1,9\nGrand Total,,20", "1 total with no date"),
    ):
        status, out, _ = cli("check", "in", *K, file=file)
        assert (status, "Everything" in out, text in out) == (0, False, True)
        assert cli("check", "in", *K, "--strict")[0] == 1


def test_columns_that_are_no_models(on, cli):
    history = str(FILES / "model_not_in_history_past.csv")
    _, out, err = on("run", "model_not_in_history.csv", *K, "--history", history)
    assert read(out)["g"].tolist() == ["4", "5", "20"]
    assert "no column 'g', so it is left as it is" in err
    assert read(on("run", "integer_cutoff.csv", *K)[1])["cutoff"].tolist() == ["10"] * 3
    _, out, err = cli("run", "in", *K, file="k,ds,f,price\nA,1,4,2\nB,1,5,3\n,1,12,2.5")
    assert read(out)["price"].tolist() == ["2", "3", "2.5"]
    assert "--model" in err


def cells(path, sheet=0):
    return list(openpyxl.load_workbook(path).worksheets[sheet].values)


def test_other_columns_pass_through(on, tmp_path):
    assert on("run", "other_columns_as_text.csv", *K, "--model", "f", "-o", "out.xlsx")[0] == 0
    assert [row[3:] for row in cells(tmp_path / "out.xlsx")[1:]] == [
        (3.5, 1000.5),
        (4.5, 2.5),
        (9.5, 3),
    ]
    assert read(on("run", "long_ids.parquet", *K)[1])["k"][0] == "1234567890123456789"
    assert ",'=1+1," in on("run", "arrow_string_formula.parquet", *K)[1]
    assert on("run", "zoned_extra_column.parquet", *K, "-o", "out.xlsx")[0] == 0
    assert cells(tmp_path / "out.xlsx")[1][2] == "2024-01-01 00:00:00+01:00"
    assert read(on("run", "list_column.parquet", *K)[1])["tags"][1] == '["b", "c"]'
    assert on("run", "list_column.parquet", *K, "-o", "out.parquet")[0] == 0
    assert list(map(list, pd.read_parquet(tmp_path / "out.parquet")["tags"])) == [
        ["a"],
        ["b", "c"],
        [],
    ]


def test_a_workbook_comes_back_fit_to_read(cli, tmp_path):
    keys = ["=1+1", "<r><t>x</t></r>", "a rather long name for a shop"]
    file = "k,ds,code,made,f\n" + "".join(
        f"{k},2024-03-01,007,2024-02-01,{x}\n"
        for k, x in zip([*keys, ""], (4, 5, 6, 27), strict=True)
    )
    assert cli("run", "in", *K, "-o", "out.xlsx", file=file)[0] == 0
    sheet, changes = openpyxl.load_workbook(tmp_path / "out.xlsx").worksheets
    assert sheet.freeze_panes == "A2"
    assert sheet.column_dimensions["A"].width > len(keys[2])
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:4]] == [
        (key, "s") for key in keys
    ]
    assert list(sheet.values)[1][1:] == (
        datetime(2024, 3, 1),
        "007",
        datetime(2024, 2, 1),
        pytest.approx(6),
    )
    assert list(changes.values)[1][2:6] == ("f", 27, pytest.approx(21), pytest.approx(-6))


def packed(kind):
    text = b"k,ds,f\n" + b"A,1,4\n" * 30_000_000
    if kind == "gzip":
        return gzip.compress(text, 1)
    if kind == "archive":
        with zipfile.ZipFile(
            buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
        ) as archive:
            archive.writestr("xl/workbook.xml", text)
        return buffer.getvalue()
    if kind == "parquet":
        return pd.DataFrame({"k": np.zeros(20_000_000, np.int8)}).to_parquet()
    return workbook([["k", "ds", "f"], ["A", 1, 4]], lambda sheet: sheet.cell(1_000_000, 16_000, 1))


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("gzip", "at least 180 MB"),
        ("archive", "0.2 GB"),
        ("parquet", "20,000,000 values"),
        ("sheet", "1,000,000 rows and 16,000 columns"),
    ],
)
def test_what_would_not_fit_is_refused_with_its_size(cli, monkeypatch, kind, size):
    monkeypatch.setattr(_arrays, "_available_bytes", lambda: 500_000_000)
    status, _, err = cli("run", "in", *K, file=packed(kind))
    assert status == 2
    assert size in err
    assert "would need" in err


def test_a_far_cell_with_only_a_style_is_no_obstacle(cli):
    def style(sheet):
        sheet.cell(1_000_000, 16_000).number_format = "0.0"

    assert (
        cli("run", "in", *K, file=workbook([["k", "ds", "f"], ["A", 1, 4], [None, 1, 4]], style))[0]
        == 0
    )


COMPACT = "Row Labels,2025-01\nNSW,100\nSydney,60\nOrange,40\nVIC,90\nGeelong,90\nGrand Total,200\n"


def test_subtotals_that_nothing_marks(cli):
    status, _, err = cli("run", "in", "--structure", "Row Labels", file=COMPACT)
    assert status == 2
    assert "Tabular Form" in err
    status, _, err = cli("run", "in", *K, file=COMPACT.replace("Row Labels", "k"))
    assert "1.9 times their total" in err
    one_level = "Row Labels,2025-01\nA,4\nB,5\nGrand Total,9\n"
    assert cli("check", "in", "--structure", "Row Labels", file=one_level)[0] == 0


def test_a_subtotal_called_sum(cli):
    text = "state,city,2025-01\nN,a,1\nN,b,2\nN Sum,,3\nS,Dim Sum,4\nS Sum,,4\nSum,,7\n"
    assert "3 sums" in cli("check", "in", "--structure", "state/city", file=text)[1]


@pytest.mark.parametrize(
    "header",
    [
        "k,Nov 2024,Dec 2024,2024 Total,Jan 2025,2025 Total,Grand Total",
        "Sales,2024,,2024 Total,2025,2025 Total,Grand Total\nk,Nov,Dec,,Jan,,",
        "k,2024,,,2025,,Grand Total\n,Nov,Dec,Total,Jan,Total,",
    ],
)
@pytest.mark.parametrize("as_workbook", [False, True])
def test_years_above_months_and_their_subtotals(cli, header, as_workbook):
    text = f"{header}\nA,4,8,12,1,1,13\nB,5,10,15,2,2,17\nTotal,13,22,35,3,3,38\n"
    if as_workbook:
        book = openpyxl.Workbook()
        for line in text.splitlines():
            book.active.append([int(one) if one.isdecimal() else one for one in line.split(",")])
        book.save(content := io.BytesIO())
    status, out, _ = cli("run", "in", *K, file=content.getvalue() if as_workbook else text)
    assert status == 0
    assert list(read(out))[:4] == ["k", "Nov 2024", "Dec 2024", "2024 Total"]
    assert_close(read(out).iloc[0, 1:].astype(float), [5, 9, 14, 1, 1, 15])


@pytest.mark.parametrize(
    ("years", "shown"),
    [("2024,,,2025", "FY2024"), ("FY24,,,FY25", "FY24"), ("2023-24,,,2024-25", "FY2023-24")],
)
def test_fiscal_years_above_months_are_not_taken_for_calendar_years(cli, years, shown):
    text = f",{years}\nk,Dec,Jan,Total,Dec\nA,4,8,12,1\nB,5,10,15,2\nTotal,13,22,35,3\n"
    status, out, err = cli("run", "in", *K, file=text)
    assert status == 0
    assert "kept as labels" in err
    assert list(read(out))[1:4] == [f"Dec {shown}", f"Jan {shown}", f"{shown} Total"]
    assert_close(read(out).iloc[0, 1:].astype(float), [5, 9, 14, 1])


@pytest.mark.parametrize("header", ["Jan FY24,Feb FY24,Q3 FY24", "Week 1,Week 2,Quarter 1"])
def test_labels_of_several_kinds_are_unchecked(cli, header):
    _, out, _ = cli("check", "in", *K, file=f"k,{header}\nA,4,8,20\nB,5,10,30\nTotal,9,18,50\n")
    assert "Not checked" in out


def test_columns_that_are_left_unchecked_or_left_out(cli):
    text = "k,Jan 2025,Feb 2025,Qtr1 Total,\nA,4,8,20,x\nB,5,10,30,\nTotal,9,18,50,\n"
    _, out, err = cli("check", "in", *K, file=text)
    assert "Not checked: the column 'Qtr1 Total'" in out
    assert "column 5 has no header" in err


def test_the_header_is_guessed_below_a_title(cli):
    text = "Plan,,\nshop,ds,f\nA,1,2\n"
    assert "seems to be 'shop', 'ds', 'f'" in cli("run", "in", *K, file=text)[2]


@pytest.mark.parametrize(
    "past", ["k,2024-12\nA,3\nB,4\nTotal,7\n", "k,ds,y\nA,2024-12,3\nB,2024-12,4\n,2024-12,7\n"]
)
def test_a_history_of_actuals_alone(cli, tmp_path, past):
    (tmp_path / "past").write_text(past)
    run = ["run", "in", *K, "--history", "past", "--report", "page.html"]
    status, out, err = cli(*run, file="k,2025-01\nA,4\nB,5\nTotal,13\n")
    assert status == 0
    assert "Without past forecasts" in err
    assert_close(numbers(out, "2025-01"), [5, 6, 11])
    assert "Pass past forecasts" in cli(*run, "--method", "shr")[2]
    assert "no column 'f'" in cli("compare", "past", *K, "--model", "f")[2]

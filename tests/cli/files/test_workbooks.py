"""Workbooks: their sheets, formulas and size, and how they are written."""

import gzip
import io
import re
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from oracle import assert_close
from sample_files import numbers

from reconcile.linalg import _arrays

K = ["--structure", "k"]


def test_sheets(on):
    _, out, err = on("run", "hidden_sheet.xlsx", *K)
    assert_close(numbers(out, "f"), [47.5, 57.5, 105])
    assert "not 'Old (hidden)'" in err
    assert "read the sheet 'Jan', not 'Feb'" in on("run", "two_sheets.xlsx", *K)[2]
    assert_close(
        numbers(on("run", "two_sheets.xlsx", *K, "--sheet", "feb")[1], "f"), [47.5, 57.5, 105]
    )
    assert "one of 'Jan', 'Feb'" in on("run", "two_sheets.xlsx", *K, "--sheet", "Mar")[2]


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


def test_the_header_is_guessed_below_a_title(cli):
    text = "Plan,,\nshop,ds,f\nA,1,2\n"
    assert "seems to be 'shop', 'ds', 'f'" in cli("run", "in", *K, file=text)[2]


def with_edited_xml(content, pattern, replacement):
    """Return the workbook with a substitution made in its worksheet's XML."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as given, zipfile.ZipFile(buffer, "w") as edited:
        for name in given.namelist():
            part = given.read(name)
            if name.endswith("sheet1.xml"):
                part, n_edits = re.subn(pattern, replacement, part)
                assert n_edits
            edited.writestr(name, part)
    return buffer.getvalue()


def with_total(cell, style=None):
    return workbook([["k", "ds", "f"], ["A", 1, 4], ["B", 1, 5], ["Total", 1, cell]], style)


@pytest.mark.parametrize(
    "places",
    [rb' r="\w+"', rb' r="[A-Z]\d"', rb' r="\d"', rb' r="C4"'],
    ids=["all", "of cells", "of rows", "of one cell"],
)
@pytest.mark.parametrize("cell", ["#DIV/0!", "=C2+C3"])
def test_a_cell_with_no_value_is_found_where_places_are_left_out(cli, places, cell):
    file = with_edited_xml(with_total(cell), places, b"")
    assert f"column 'f', line 4: {cell!r} is" in cli("run", "in", *K, file=file)[2]


def test_cells_with_no_place_count_on_from_empty_rows_and_cells(cli):
    file = with_edited_xml(with_total("#DIV/0!"), rb' r="\w+"', b"")
    file = with_edited_xml(file, rb"<row>", b"<row/><row><c/>")
    assert "column 'f', line 8: '#DIV/0!' is" in cli("run", "in", *K, file=file)[2]


def test_a_key_with_no_place_keeps_its_zeros(cli):
    def style(sheet):
        sheet["A2"] = 7
        sheet["A2"].number_format = "000"

    file = with_edited_xml(with_total(9, style), rb' r="\w+"', b"")
    assert "\n007,1,4.0\n" in cli("run", "in", *K, file=file)[1]


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#GETTING_DATA"])
def test_the_errors_of_newer_excels_are_named_like_the_others(cli, error):
    file = with_edited_xml(with_total("#DIV/0!"), b"#DIV/0!", error.encode())
    assert f"line 4: {error!r} is not" in cli("run", "in", *K, file=file)[2]


@pytest.mark.parametrize(("cell", "width"), [("CV1048576", 100), ("Z1048576", 26)])
def test_a_stray_value_far_away_is_refused_however_much_memory_there_is(
    cli, monkeypatch, cell, width
):
    def stray(sheet):
        sheet[cell] = 1

    monkeypatch.setattr(_arrays, "_available_bytes", lambda: 10**12)
    status, _, err = cli("run", "in", *K, file=with_total(9, stray))
    assert status == 2
    assert f"1,048,576 rows and {width} columns, but only 13 of" in err


def test_a_far_row_is_measured_though_its_cells_have_no_place(cli):
    far_row = b'<row r="1048576">' + b"<c/>" * 99 + b"<c><v>1</v></c></row></sheetData>"
    file = with_edited_xml(with_total(9), b"</sheetData>", far_row)
    assert "1,048,576 rows and 100 columns" in cli("run", "in", *K, file=file)[2]


def test_an_empty_sheet_does_not_hide_what_another_lacks(cli):
    def second_sheet(sheet):
        sheet.parent.create_sheet().append(["empty shelves", "ds", "f"])

    assert "no column 'k'" in cli("run", "in", *K, file=workbook([], second_sheet))[2]


def test_the_note_on_a_historys_sheet_names_its_own_flag(cli, tmp_path):
    rows = [["k", "ds", "y"], ["A", 0, 4], ["B", 0, 5], ["Total", 0, 9]]
    (tmp_path / "past").write_bytes(workbook(rows, lambda sheet: sheet.parent.create_sheet()))
    err = cli("run", "in", *K, "--history", "past", file=with_total(9))[2]
    assert "--history-sheet picks another" in err

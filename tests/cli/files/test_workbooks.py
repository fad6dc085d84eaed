"""Workbooks: their sheets, formulas and size, and how they are written."""

import gzip
import io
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

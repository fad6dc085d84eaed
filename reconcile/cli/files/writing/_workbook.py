"""Writes tables as a workbook that is fit to read: real dates, a frozen header, wide columns."""

import io
import math
from collections.abc import Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from reconcile._time import shown
from reconcile.cli.files._fingerprint import content_fingerprint, content_name, outline_of_table
from reconcile.cli.files.writing._cells import HEADER_STYLE, text_width, write_text
from reconcile.cli.files.writing._grid_sheet import GridSheet, grid_content_fingerprint, write_grid
from reconcile.linalg import Array

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.worksheet import Worksheet

# Excel's own limits.
_MOST_ROWS = 1_048_575  # Under the header.
_MOST_COLUMNS = 16_384
_LEAST_ROUNDED_INTEGER = 1e15  # A cell keeps 15 digits.
_FIRST_DAY = datetime(1900, 3, 1)  # Before it, spreadsheets count days wrongly.
_DAY_ZERO = datetime(1899, 12, 30)

# These decide only how the cells look. Widths are in characters.
_SAMPLED_CELLS = 2000
_NARROWEST = 9
_WIDEST = 60
_PARAGRAPH_WIDTH = 120
_LONGEST_PARAGRAPH = 1000
_MARGIN = 2
_FILTER_BUTTON_WIDTH = 3
_LEAST_DECIMALS = 2
_MOST_DECIMALS = 8  # Smaller numbers are left to the spreadsheet's scientific notation.


# A plain table, a grid of series by periods, or paragraphs of text.
SheetContent: TypeAlias = pd.DataFrame | GridSheet | list[str]


def workbook_bytes(sheets: Mapping[str, SheetContent]) -> bytes:
    """Return an xlsx file with these sheets, by title. It opens at the first grid, if any."""
    import xlsxwriter

    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        grids = []
        for title, content in sheets.items():
            if isinstance(content, GridSheet):
                grids.append(write_grid(book, title, content))
            elif isinstance(content, list):
                _write_paragraphs(book, title, content)
            else:
                _write_sheet(book, title, content)
        if grids:
            grids[0].activate()
            for title, content in sheets.items():
                book.set_custom_property(content_name(title), _code_of(content))
    return buffer.getvalue()


def _code_of(content: SheetContent) -> str:
    """Return what shows later whether a planner has worked in a sheet."""
    if isinstance(content, GridSheet):
        return grid_content_fingerprint(content)
    if isinstance(content, list):
        return content_fingerprint([text[:_LONGEST_PARAGRAPH]] for text in content)
    return outline_of_table([str(name) for name in content], len(content))


def fits_across(n_columns: int) -> bool:
    """Tell whether a worksheet has so many columns."""
    return n_columns <= _MOST_COLUMNS


def _write_paragraphs(book: "Workbook", title: str, paragraphs: list[str]) -> None:
    sheet = book.add_worksheet(title)
    sheet.set_column(0, 0, _PARAGRAPH_WIDTH)
    sheet.fit_to_pages(1, 0)
    style = book.add_format({"text_wrap": True, "valign": "top"})
    for row, text in enumerate(paragraphs):
        write_text(sheet, row, 0, text[:_LONGEST_PARAGRAPH], style)


def _write_sheet(book: "Workbook", title: str, table: pd.DataFrame) -> None:
    n_rows, n_columns = table.shape
    if n_rows > _MOST_ROWS or n_columns > _MOST_COLUMNS:
        raise ValueError(
            f"{n_rows:,} rows of {n_columns:,} columns do not fit in a worksheet. "
            "Write .csv or .parquet."
        )
    sheet = book.add_worksheet(title)
    header_style = book.add_format(HEADER_STYLE)
    for column, (name, cells) in enumerate(table.items()):
        width, number_format = _appearance(cells)
        sheet.set_column(column, column, width)
        write_text(sheet, 0, column, str(name), header_style)
        _write_cells(book, sheet, column, cells, number_format)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, n_rows, n_columns - 1)
    sheet.repeat_rows(0)


def _appearance(cells: pd.Series) -> tuple[int, str | None]:
    """Return a column's width, and a format for its numbers if they need one."""
    sample = cells.dropna()[:: max(len(cells) // _SAMPLED_CELLS, 1)]
    number_format = None
    if cells.dtype.kind == "f":
        sizes = np.abs(sample.to_numpy(dtype=float))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        n_decimals = _decimals(sizes)
        if n_decimals <= _MOST_DECIMALS and (sizes % 1).any():
            number_format = "#,##0." + "0" * n_decimals
        n_shown = min(n_decimals, _MOST_DECIMALS + 1)
        content_width = len(f"-{sizes.max(initial=0):,.{n_shown}f}")
    else:
        content_width = max((text_width(shown(cell)) for cell in sample), default=0)
    header_width = text_width(str(cells.name)) + _FILTER_BUTTON_WIDTH
    width = max(header_width, content_width) + _MARGIN
    return int(np.clip(width, _NARROWEST, _WIDEST)), number_format


def _decimals(sizes: Array) -> int:
    """Return how many decimals show at least three digits of the median of some positive sizes."""
    if not len(sizes):
        return _LEAST_DECIMALS
    exponent = int(np.floor(np.log10(np.median(sizes))))
    return max(_LEAST_DECIMALS, 2 - exponent)


def _write_cells(
    book: "Workbook", sheet: "Worksheet", column: int, cells: pd.Series, number_format: str | None
) -> None:
    """Write a column under its header. Each distinct value is converted once."""
    codes, distinct = pd.factorize(cells)
    values = [_as_cell(value) for value in distinct.astype(object)]
    moments = {code: value for code, value in enumerate(values) if isinstance(value, datetime)}
    # A date is a styled count of days. XlsxWriter would work that out again for each cell.
    days = {code: (moment - _DAY_ZERO) / timedelta(days=1) for code, moment in moments.items()}

    date_format = "yyyy-mm-dd"
    if any(moment.time() != time.min for moment in moments.values()):
        date_format += " hh:mm:ss"
    date_style = book.add_format({"num_format": date_format})
    number_style = None
    if number_format is not None:
        number_style = book.add_format({"num_format": number_format})

    for row, code in enumerate(codes.tolist(), start=1):
        if code < 0:  # A missing value.
            continue
        value = values[code]
        if isinstance(value, float):
            sheet.write_number(row, column, value, number_style)
        elif isinstance(value, datetime):
            sheet.write_number(row, column, days[code], date_style)
        elif isinstance(value, bool):
            sheet.write_boolean(row, column, value)
        elif value:
            write_text(sheet, row, column, value)


def _as_cell(value: object) -> float | bool | datetime | str:
    """Convert a value to one that a cell holds. A time with a zone, or 19 digits, become text."""
    if isinstance(value, bool | np.bool):
        return bool(value)
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        number = float(value)
        if isinstance(value, Integral) and abs(number) >= _LEAST_ROUNDED_INTEGER:
            return str(value)
        return number
    if isinstance(value, date):
        moment = pd.Timestamp(value).to_pydatetime(warn=False)
        if moment.tzinfo is None and moment >= _FIRST_DAY:
            return moment
        return shown(moment)
    return str(value)

"""Writes a workbook that is fit to read: plain tables, grids of series by periods, and text."""

import io
import math
import unicodedata
from collections.abc import Mapping, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._messages import shown
from reconcile.cli.files._fingerprint import (
    content_fingerprint,
    content_name,
    fingerprint,
    fingerprint_name,
    outline_of_table,
)
from reconcile.linalg import Array

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

HEADER_STYLE: dict[str, object] = {"bold": True, "bottom": 1, "bg_color": "#F2F2F2"}
_LONGEST_TEXT = 32_767  # Excel's own limit.
_MEASURED_LETTERS = 60  # No column is wider.

_MARGIN = 2  # Widths are in characters.
_NARROWEST_IN_GRID = 10
_WIDEST_IN_GRID = 40
_FILTER_BUTTON_WIDTH = 3
_SAMPLED_LABELS = 2000
_TOTAL_ROW = {"bold": True, "bg_color": "#F2F2F2", "border": 1, "border_color": "#D9D9D9"}
_SUM_COLUMN = {"left": 1, "left_color": "#999999"}
_MARKED = {"bg_color": "#FFE699", "font_color": "#0B3D91"}
_GROWTH_FORMAT = "+0.0%;-0.0%;0.0%"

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
_LEAST_DECIMALS = 2
_MOST_DECIMALS = 8  # Smaller numbers are left to the spreadsheet's scientific notation.


def text_width(text: str) -> int:
    """Count Chinese, Japanese and Korean characters twice, as they are twice as wide."""
    start = text[:_MEASURED_LETTERS]
    n_wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in start)
    return len(start) + n_wide


def write_text(
    sheet: "Worksheet", row: int, column: int, text: str, style: "Format | None" = None
) -> None:
    """Write text as it is, even if it looks like a formula, a link or markup."""
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"{text[:20]!r}… is too long for a cell. Write .csv or .parquet.")
    if not (text.startswith("<r>") and text.endswith("</r>")):
        sheet.write_string(row, column, text, style)
        return
    # XlsxWriter would take this text for markup, but escapes it when it comes in three pieces.
    pieces = [text[:1], text[1:2], text[2:]]
    if style is None:
        sheet.write_rich_string(row, column, *pieces)
    else:
        sheet.write_rich_string(row, column, *pieces, style)


class GridColumn(NamedTuple):
    """One column of figures. Its arrays have shape (series,).

    Attributes
    ----------
    header : str or datetime
    cells : array
        Floats, with NaN for a blank. In a sheet to type into, some may be text.
    is_marked : mask or None
    begins_block : bool
        Whether a line parts it from the column on its left.
    is_growth : bool
    """

    header: str | datetime
    cells: Array
    is_marked: Array | None = None
    begins_block: bool = False
    is_growth: bool = False


class GridSheet(NamedTuple):
    """All that one such worksheet shows.

    Attributes
    ----------
    labels : DataFrame of shape (series, keys)
    is_total : mask of shape (series,)
    columns : list of GridColumn
    date_format, number_format : str
        For the headers, and for the figures.
    prompt : str or None
        What is shown beside a selected cell, in a sheet to type into.
    caution : str or None
        What is shown to someone who types into a sheet that is only to read.
    has_fingerprint : bool
        Whether the workbook keeps a code by which a change to the figures can be told.
    """

    labels: pd.DataFrame
    is_total: Array
    columns: Sequence[GridColumn]
    date_format: str
    number_format: str
    prompt: str | None = None
    caution: str | None = None
    has_fingerprint: bool = False


class _Styles:
    """Makes each distinct format of a workbook once."""

    def __init__(self, book: "Workbook") -> None:
        self._book = book
        self._made: dict[str, Format] = {}

    def of(self, *parts: Mapping[str, object]) -> "Format":
        properties = {name: value for part in parts for name, value in part.items()}
        key = repr(properties)
        if key not in self._made:
            self._made[key] = self._book.add_format(properties)
        return self._made[key]


def write_grid(book: "Workbook", title: str, grid: GridSheet) -> "Worksheet":
    """Add a worksheet, with its header and its labels frozen."""
    sheet = book.add_worksheet(title)
    styles = _Styles(book)
    n_series, n_keys = grid.labels.shape
    last_column = n_keys + len(grid.columns) - 1
    for position, (name, labels) in enumerate(grid.labels.items()):
        _write_labels(sheet, styles, position, str(name), labels.tolist(), grid.is_total)
    for position, column in enumerate(grid.columns, start=n_keys):
        _write_header(sheet, styles, position, column, grid)
        _write_figures(sheet, styles, position, column, grid)

    hint: dict[str, object] = {"validate": "any", "input_message": grid.prompt}
    if grid.prompt is None:
        hint = {"validate": "custom", "value": "=FALSE", "error_type": "warning"}
        hint["error_message"] = grid.caution
    sheet.data_validation(1, n_keys, n_series, last_column, hint)
    sheet.freeze_panes(1, n_keys)
    sheet.autofilter(0, 0, n_series, last_column)
    sheet.repeat_rows(0)
    sheet.repeat_columns(0, n_keys - 1)
    sheet.set_landscape()
    if grid.has_fingerprint:
        book.set_custom_property(fingerprint_name(title), _fingerprint_of(grid))
    return sheet


def grid_content_fingerprint(grid: GridSheet) -> str:
    """Digest all the cells that a grid is written with."""
    return content_fingerprint(_lines(grid))


def _fingerprint_of(grid: GridSheet) -> str:
    header, *lines = _lines(grid)
    return fingerprint(header, lines, is_plan=grid.prompt is not None)


def _lines(grid: GridSheet) -> list[Sequence[object]]:
    header = [*grid.labels, *(column.header for column in grid.columns)]
    columns = [labels.tolist() for _, labels in grid.labels.items()]
    columns += [column.cells.tolist() for column in grid.columns]
    return [header, *zip(*columns, strict=True)]


def _write_labels(
    sheet: "Worksheet",
    styles: _Styles,
    position: int,
    name: str,
    labels: list[str],
    is_total: Array,
) -> None:
    widest = max(map(text_width, labels[:: max(len(labels) // _SAMPLED_LABELS, 1)]))
    width = max(widest, text_width(name) + _FILTER_BUTTON_WIDTH) + _MARGIN
    as_text: dict[str, object] = {"num_format": "@"}  # So that a new item 007 keeps its zeros.
    sheet.set_column(position, position, min(width, _WIDEST_IN_GRID), styles.of(as_text))
    write_text(sheet, 0, position, name, styles.of(HEADER_STYLE))
    by_total = [styles.of(as_text), styles.of(as_text, _TOTAL_ROW)]
    for row, (label, total) in enumerate(zip(labels, is_total.tolist(), strict=True), start=1):
        write_text(sheet, row, position, label, by_total[total])


def _write_header(
    sheet: "Worksheet", styles: _Styles, position: int, column: GridColumn, grid: GridSheet
) -> None:
    style = HEADER_STYLE | {"align": "center"}  # Clear of the filter's button.
    if column.begins_block:
        style |= _SUM_COLUMN
    if isinstance(column.header, datetime):
        date_style = styles.of(style, {"num_format": grid.date_format})
        sheet.write_datetime(0, position, column.header, date_style)
        header_width = len(grid.date_format)
    else:
        write_text(sheet, 0, position, column.header, styles.of(style))
        header_width = text_width(column.header)
    numbers = pd.to_numeric(pd.Series(column.cells), errors="coerce").abs()
    figure_width = len(f"-{np.nan_to_num(numbers.max()):,.2f}")
    width = max(header_width + _FILTER_BUTTON_WIDTH + _MARGIN, figure_width, _NARROWEST_IN_GRID)
    sheet.set_column(position, position, min(width, _WIDEST_IN_GRID))


def _write_figures(
    sheet: "Worksheet", styles: _Styles, position: int, column: GridColumn, grid: GridSheet
) -> None:
    style: dict[str, object] = {"num_format": grid.number_format, "align": "right"}
    if column.is_growth:
        style["num_format"] = _GROWTH_FORMAT
    if column.begins_block:
        style |= _SUM_COLUMN
    by_kind = [styles.of(style), styles.of(style, _TOTAL_ROW)]
    by_kind += [styles.of(style, _MARKED), styles.of(style, _TOTAL_ROW, _MARKED)]
    kinds = grid.is_total.astype(int)
    if column.is_marked is not None:
        kinds += 2 * column.is_marked
    for row, (cell, kind) in enumerate(zip(column.cells.tolist(), kinds.tolist(), strict=True), 1):
        if isinstance(cell, str):
            write_text(sheet, row, position, cell, by_kind[kind])
        elif np.isfinite(cell):
            sheet.write_number(row, position, cell, by_kind[kind])
        elif kind or column.begins_block:
            sheet.write_blank(row, position, None, by_kind[kind])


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

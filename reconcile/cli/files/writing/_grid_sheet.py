"""Writes a worksheet that is laid out as a pivot table: series down, and periods across."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from reconcile.cli.files._fingerprint import content_fingerprint, fingerprint, fingerprint_name
from reconcile.cli.files.writing._cells import HEADER_STYLE, text_width, write_text
from reconcile.linalg import Array

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

_MARGIN = 2  # Widths are in characters.
_NARROWEST = 10
_WIDEST = 40
_FILTER_BUTTON_WIDTH = 3
_SAMPLED_LABELS = 2000
_TOTAL_ROW = {"bold": True, "bg_color": "#F2F2F2", "border": 1, "border_color": "#D9D9D9"}
_SUM_COLUMN = {"left": 1, "left_color": "#999999"}
_MARKED = {"bg_color": "#FFE699", "font_color": "#0B3D91"}
_GROWTH_FORMAT = "+0.0%;-0.0%;0.0%"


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
    sheet.set_column(position, position, min(width, _WIDEST), styles.of(as_text))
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
    width = max(header_width + _FILTER_BUTTON_WIDTH + _MARGIN, figure_width, _NARROWEST)
    sheet.set_column(position, position, min(width, _WIDEST))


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

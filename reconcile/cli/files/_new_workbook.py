"""Writes tables as a workbook that is fit to read."""

import io
import math
import unicodedata
from datetime import date, datetime, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from reconcile.tables import shown

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_575, 16_384, 32_767
_SAMPLE = 2000
_WIDTHS = (9, 60)  # Characters.
_FIRST_DAY = datetime(1900, 3, 1)  # Before it, spreadsheets count days wrongly.
_DAY_ZERO = datetime(1899, 12, 30)


def write_workbook(buffer: io.BytesIO, tables: dict[str, pd.DataFrame]) -> None:
    import xlsxwriter

    with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
        header = book.add_format({"bold": True, "bottom": 1, "bg_color": "#F2F2F2"})
        for title, table in tables.items():
            if len(table) > _MOST_ROWS or table.shape[1] > _MOST_COLUMNS:
                raise ValueError(
                    f"{len(table):,} rows of {table.shape[1]:,} columns do not fit in a worksheet. "
                    "Write .csv or .parquet."
                )
            sheet = book.add_worksheet(title)
            for at, (name, cells) in enumerate(table.items()):
                _write_text(sheet, 0, at, str(name), header)
                _write_column(book, sheet, at, cells)
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
            sheet.repeat_rows(0)


def _write_column(book: Any, sheet: Any, at: int, cells: pd.Series) -> None:
    sample, style = cells.dropna()[:: max(len(cells) // _SAMPLE, 1)], None
    widths = [_width(str(cells.name)) + 3, *(_width(shown(cell)) for cell in sample)]
    if cells.dtype.kind == "f":
        sizes = np.abs(sample.to_numpy(dtype=float))
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        digits = max(2, 2 - int(np.floor(np.log10(np.median(sizes))))) if len(sizes) else 2
        if digits < 9 and (sizes % 1).any():
            style = book.add_format({"num_format": "#,##0." + "0" * digits})
        widths[1:] = [len(f"-{sizes.max(initial=0):,.{min(digits, 9)}f}")]
    sheet.set_column(at, at, int(np.clip(max(widths) + 2, *_WIDTHS)))
    day, moment = (book.add_format({"num_format": f"yyyy-mm-dd{end}"}) for end in ("", " hh:mm:ss"))
    codes, distinct = pd.factorize(cells)
    values = list(map(_as_cell, distinct.astype(object)))
    has_times = any(
        isinstance(one, datetime) and one.time() != datetime.min.time() for one in values
    )
    # A date is a styled count of days. XlsxWriter would work that out again for each cell.
    days = {
        code: (value - _DAY_ZERO) / timedelta(days=1)
        for code, value in enumerate(values)
        if isinstance(value, datetime)
    }
    for row, code in enumerate(codes.tolist(), 1):
        if code < 0:
            continue
        if isinstance(value := values[code], float):
            sheet.write_number(row, at, value, style)
        elif isinstance(value, datetime):
            sheet.write_number(row, at, days[code], moment if has_times else day)
        elif isinstance(value, bool):
            sheet.write_boolean(row, at, value)
        elif value:
            _write_text(sheet, row, at, value)


def _as_cell(value: Any) -> float | bool | datetime | str:
    """What a cell cannot hold, such as a zone or 19 digits, becomes text."""
    if isinstance(value, bool | np.bool):
        return bool(value)
    if isinstance(value, Real | Decimal) and math.isfinite(value):
        return (
            str(value)
            if isinstance(value, Integral) and abs(float(value)) >= 1e15
            else float(value)
        )
    if isinstance(value, date):
        moment = pd.Timestamp(value).to_pydatetime(warn=False)
        return moment if moment.tzinfo is None and moment >= _FIRST_DAY else shown(moment)
    return str(value)


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in text[: _WIDTHS[1]])


def _write_text(sheet: Any, row: int, at: int, text: str, *style: Any) -> None:
    if len(text) > _LONGEST_TEXT:
        raise ValueError(f"{text[:20]!r}… is too long for a cell. Write .csv or .parquet.")
    if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would take it for markup.
        sheet.write_rich_string(row, at, text[:1], text[1:2], text[2:], *style)
    else:
        sheet.write_string(row, at, text, *style)

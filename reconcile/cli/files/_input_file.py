"""One file that was read, and the table that is written in its place."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.cli.files._sheet import Sheet, is_empty
from reconcile.cli.files.cells import NumberColumn
from reconcile.cli.files.shape import Wide
from reconcile.linalg import Array

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_LARGEST_EXACT_INTEGER = 2**53  # In a float.


class InputFile(NamedTuple):
    """A file as the library takes it, and as the user wrote it. `read_files` makes it.

    Attributes
    ----------
    sheet : Sheet
        The data rows, as they stand in the file.
    table : DataFrame of shape (n_rows, n_used_columns)
        The long table for the library. A wide file gives n_lines * n_periods rows, line by line.
    shown : DataFrame of shape (n_lines, n_columns)
        The data rows in the file's own shape, with their keys filled in and their dates read.
    wide : Wide or None
        The periods across the columns, or None if the file is long.
    decimal : str
        The decimal mark, "." or ",".
    unchecked : list of str
        A phrase for each thing in the file that may not add up, and that `table` lacks.
    """

    sheet: Sheet
    table: pd.DataFrame
    shown: pd.DataFrame
    wide: Wide | None
    decimal: str
    unchecked: list[str]

    def with_results(
        self, columns: dict[str, Array], keys: list[str], file_format: str
    ) -> pd.DataFrame:
        """Return the file's own table with new values, to write as "text", "xlsx" or "parquet".

        Each of `columns` has shape (n_rows,), for the rows of `table`.
        """
        settled = [*keys, *columns]
        if self.wide is not None:
            settled += self.wide.periods
        shown = self.shown.copy()
        for name in shown:
            if name in self.sheet.nested and file_format == "parquet":
                shown[name] = self.sheet.nested[name].loc[self.sheet.cells.index].array
            elif name not in settled:
                shown[name] = self._passed_through(name, file_format)
        if self.wide is None:
            return shown.assign(**columns)
        return self.wide.with_results(shown, columns)

    def wide_columns(self, first: str) -> dict[str, Array]:
        """Read the further results that a wide file has beside `first`, for the rows of `table`.

        They are headed as `wide_suffix` has it, such as "Jan 2025-lo-80".
        """
        if self.wide is None:
            return {}
        periods = self.wide.periods
        others = [name for name in self.sheet.cells if name not in (*periods, *self.wide.subtotals)]
        columns = {}
        for header in others:
            suffix = header.removeprefix(periods[0])
            headers = [period + suffix for period in periods]
            if suffix[:1] in (" ", "-") and set(headers) <= set(others):
                name = suffix.strip() if suffix.startswith(" ") else first + suffix
                values = [NumberColumn(self.sheet, name).read(self.decimal) for name in headers]
                columns[name] = np.column_stack(values).ravel()
        return columns

    def _passed_through(self, name: str, file_format: str) -> pd.Series:
        """Give a column that the command did not use its type, where that loses nothing."""
        cells = self.shown[name]
        if cells.dtype.kind != "O":
            return cells
        if self.sheet.delimiter is None:
            return _with_common_type(cells)
        if file_format == "text" and self.decimal == ".":
            return cells
        column = NumberColumn(Sheet("", self.shown), name)
        if column.is_numeric and not column.count_unreadable(self.decimal) and not column.has_codes:
            return _as_integers_if_whole(pd.Series(column.read(self.decimal), cells.index))
        if file_format == "text":
            return cells
        return _as_dates_if_iso(cells)


def _with_common_type(cells: pd.Series) -> pd.Series:
    """The cells of a workbook or a Parquet file have their types already, but for empty ones."""
    cells = cells.mask(is_empty(cells), None)
    if pd.api.types.infer_dtype(cells) == "string":
        return cells
    return cells.convert_dtypes()


def _as_integers_if_whole(values: pd.Series) -> pd.Series:
    is_whole = (values % 1 == 0) & (np.abs(values) < _LARGEST_EXACT_INTEGER)
    if (is_whole | values.isna()).all():
        return values.astype("Int64")
    return values


def _as_dates_if_iso(cells: pd.Series) -> pd.Series:
    texts = [str(cell) for cell in cells.unique() if cell]
    if texts and all(map(_ISO_DATE.fullmatch, texts)):
        with suppress(ValueError):  # Such as 2024-13-45.
            return pd.to_datetime(cells, format="ISO8601")
    return cells

"""One file that was read, and the table that is written in its place."""

import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile.cli.files._numbers import NumberColumn
from reconcile.cli.files._sheets import Sheet
from reconcile.cli.files._wide import Wide
from reconcile.linalg import Array

_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")


class Source(NamedTuple):
    """`table` is long, clean, and has only the columns in use. `shown` has the file's own shape.

    `unchecked` describes what it holds that may not add up, and that `table` lacks.
    """

    sheet: Sheet
    table: pd.DataFrame
    shown: pd.DataFrame
    wide: Wide | None
    decimal: str
    unchecked: list[str]

    def with_results(self, columns: dict[str, Array], keys: list[str], kind: str) -> pd.DataFrame:
        """Return the file's table with new values, for writing as "text", "xlsx" or "parquet"."""
        shown = self.shown.copy()
        for name in shown:
            if name in self.sheet.nested and kind == "parquet":
                shown[name] = self.sheet.nested[name].loc[self.sheet.cells.index].array
            elif name not in (*keys, *columns, *(self.wide.periods if self.wide else ())):
                shown[name] = self._passed(name, kind)
        if self.wide is None:
            return shown.assign(**columns)
        return self.wide.filled(shown, columns, next(iter(columns)))

    def _passed(self, name: str, kind: str) -> Any:
        """Give a column that only passes through its type, where that loses nothing."""
        cells = self.shown[name]
        if cells.dtype.kind != "O":
            return cells
        if self.sheet.delimiter is None:  # The cells have their types, but for empty ones.
            cells = cells.mask(cells.isin([""]), None)
            return cells if pd.api.types.infer_dtype(cells) == "string" else cells.convert_dtypes()
        if kind == "text" and self.decimal == ".":
            return cells
        column = NumberColumn(Sheet("", self.shown), name)
        if column.is_numeric and not column.failures(self.decimal) and not column.has_codes:
            values = column.read(self.decimal)
            is_whole = np.all(np.isnan(values) | ((values % 1 == 0) & (np.abs(values) < 2**53)))
            return pd.array(values, dtype="Int64") if is_whole else values
        given = [cell for cell in cells.unique() if cell]
        if kind != "text" and given and all(_ISO.fullmatch(str(cell)) for cell in given):
            with suppress(ValueError):
                return pd.to_datetime(cells, format="ISO8601")
        return cells

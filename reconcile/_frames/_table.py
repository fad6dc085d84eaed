"""A table of numbers that remembers the form in which the user gave it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from reconcile._frames._kinds import eager_frame, is_dask, new_frame
from reconcile._frames._labels import label_texts, match_labels
from reconcile._frames._numbers import (
    narwhals_values,
    pandas_values,
    read_numbers,
    require_no_infinity,
)
from reconcile._messages import counted


@dataclass(frozen=True)
class Table:
    """Rows of numbers, and what it takes to give a result the form they came in.

    `read_table` makes it.

    Attributes
    ----------
    values : array of shape (rows, columns)
        It may share memory with the caller's data, so it must not be written to.
    labels : list of str or None
        The caller's column labels as text, in the caller's order.
    source : pandas frame or series, narwhals frame, or None
        What the values were read from, unless that was an array or a list.
    is_flat : bool
        Whether the caller gave a single row, with one dimension.
    positions : integer array of shape (columns,), or None
        Column j of `values` is the caller's column `positions[j]`. None means the same order.
    """

    values: NDArray[np.float64]
    labels: list[str] | None = None
    source: Any = None
    is_flat: bool = False
    positions: NDArray[np.intp] | None = None

    def matched(self, names: Sequence[str], what: str, unit: str = "node") -> Table:
        """Put the columns in the order of `names`, by label. `unit` says what they stand for."""
        assert self.labels is not None
        if self.labels == list(names):
            return self
        return self.reordered(match_labels(self.labels, names, what, unit))

    def reordered(self, positions: NDArray[np.intp]) -> Table:
        """Put the caller's columns in the order of `positions`."""
        return replace(self, values=self.values[:, positions], positions=positions)

    def row_at(self, row: Hashable) -> int:
        """Return the position of a row that is given by position, or by a label of the index."""
        n_rows = len(self.values)
        if isinstance(row, int | np.integer):
            if -n_rows <= row < n_rows:
                return int(row) % n_rows
        elif isinstance(self.source, pd.DataFrame):
            with suppress(KeyError, TypeError):
                # A label may give a position, a slice or a mask.
                found = np.arange(n_rows)[self.source.index.get_loc(row)]
                if found.size == 1:
                    return int(found.item())
        raise ValueError(
            f"row={row!r} is not one of the {counted(n_rows, 'row')}, by position or label."
        )

    def restore(self, values: NDArray[Any], kind: str = "default") -> Any:
        """Return a result of the same shape in the caller's column order, and in the caller's form.

        A `kind` of "pandas" or "polars" asks for such a frame instead.
        """
        if self.positions is not None:
            values = values[:, np.argsort(self.positions)]
        source = self.source
        if isinstance(source, pd.DataFrame) and kind != "polars":
            return pd.DataFrame(values, index=source.index, columns=source.columns, copy=False)
        if kind != "default":
            assert self.labels is not None
            return new_frame(values, self.labels, kind)
        if isinstance(source, pd.Series):
            return pd.Series(values[0], index=source.index, name=source.name)
        if source is not None:
            assert self.labels is not None
            return new_frame(values, self.labels, nw.get_native_namespace(source))
        if self.is_flat:
            return values[0]
        return values


def read_table(data: object, what: str) -> Table:
    """Read a 2-D table of numbers, or one row of them. NaN is allowed; infinities are not."""
    numbers, labels, source = _take_apart(data, what)
    values = read_numbers(numbers, what)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{what} has shape {values.shape}, but must be a 2-D table with a column for each "
            "node, or one row."
        )
    rows = np.atleast_2d(values).view()  # A view, so that the caller's array stays writeable.
    if not len(rows):
        raise ValueError(f"{what} has no rows. Pass at least one.")
    require_no_infinity(rows, what, labels)
    rows.flags.writeable = False
    return Table(rows, labels, source, is_flat=values.ndim == 1)


def _take_apart(data: object, what: str) -> tuple[object, list[str] | None, object]:
    """Return the values in `data`, and the `labels` and `source` of its `Table`."""
    if is_dask(data):
        raise TypeError(f"{what} is a Dask collection, which this cannot take. Call .compute().")
    if isinstance(data, pd.DataFrame):
        return pandas_values(data, what), label_texts(data.columns), data
    if isinstance(data, pd.Series):
        row = pandas_values(data.to_frame(), what)[:, 0]
        if isinstance(data.index, pd.RangeIndex):  # A plain range is no label.
            return row, None, data
        return row, label_texts(data.index), data
    if not isinstance(data, np.ndarray):
        frame = eager_frame(data, what)
        if frame is not None:
            return narwhals_values(frame, what), list(frame.columns), frame
    return data, None, None


def require_width(table: Table, width: int, what: str, unit: str = "node") -> None:
    """Raise unless the table has `width` columns. `unit` says what they stand for."""
    n_rows, n_columns = table.values.shape
    if n_columns == width:
        return
    needed = f"but the hierarchy has {counted(width, unit)}."
    if n_rows == width:
        raise ValueError(
            f"{what} has shape {(n_rows, n_columns)} {needed} Rows are samples: pass {what}.T."
        )
    raise ValueError(
        f"{what} has {counted(n_columns, 'column')} {needed} Pass one column for each."
    )

"""Arrays and data frames as float64 values plus labels, and back.

Throughout, `what` is the name of the user's argument, with which an error begins.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from reconcile._messages import counted, listed
from reconcile._typing import AnyFrame, NodeSelector
from reconcile.exceptions import InputError

_NUMERIC_KINDS = "biuf"  # NumPy's letters for booleans, integers, unsigned integers and floats.
# What `infer_dtype` calls the columns of Python objects that we take for numbers.
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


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


def is_dask(data: object) -> bool:
    """Tell whether `data` is a Dask collection, without importing Dask."""
    return hasattr(data, "__dask_graph__") and not isinstance(data, pd.DataFrame)


def is_frame(data: object) -> bool:
    """Tell whether `data` is a data frame of any library."""
    return hasattr(data, "columns")


def eager_frame(data: object, what: str) -> Any:
    """Return `data` as a narwhals frame, or None if it is no frame. Raise for a lazy one."""
    if type(data).__name__ == "TimeSeries":
        raise TypeError(f"{what} is a darts TimeSeries. Pass it with .to_dataframe().")
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{what} is a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(frame, nw.DataFrame):
        return frame
    return None


def new_frame(values: NDArray[Any], labels: Sequence[str], backend: Any) -> Any:
    """Return (rows, labels) values as a frame. `backend` is a library, or the name of one."""
    if backend == "pandas":
        return pd.DataFrame(values, columns=list(labels), copy=False)
    if backend == "polars":
        import_module("polars")  # narwhals uses a backend only once it is imported.
    return nw.from_numpy(values, schema=list(labels), backend=backend).to_native()


def read_numbers(data: object, what: str) -> NDArray[np.float64]:
    """Convert to a float64 array of any shape. None and masked values become NaN."""
    if type(data) is np.ndarray and data.dtype == np.float64:
        return data
    if data is None:
        raise TypeError(f"{what} is None, but must be a table of numbers.")
    if sparse.issparse(data):
        raise TypeError(f"{what} is sparse, but must be dense. Pass it with .toarray().")
    if isinstance(data, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(data), np.nan, read_numbers(data.data, what))
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{what} has rows of unequal length. Pad them with NaN.") from error

    if values.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} must hold real numbers.")
    if values.dtype.kind == "O":
        values = np.where(pd.isna(values), np.nan, values)
    _require_no_text(values, what)
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold numbers: {error}") from error


def _require_no_text(values: NDArray[Any], what: str) -> None:
    """Raise for text and dates, which NumPy would often convert to numbers without a word."""
    if values.dtype.kind in _NUMERIC_KINDS:
        return
    if values.dtype.kind == "O":
        examples = [value for value in values.flat if isinstance(value, str | bytes)]
    else:
        examples = values.ravel()[:1].tolist()
    if examples:
        raise ValueError(
            f"{what} must hold numbers, but holds text or dates such as {examples[0]!r}."
        )


def require_no_infinity(values: NDArray[Any], what: str, labels: list[str] | None = None) -> None:
    """Raise an error that names the first infinite value. `labels` name the last axis."""
    if not values.size:
        return
    # fmax and fmin skip NaN, and need no table-sized mask.
    largest = np.fmax.reduce(values, axis=None)
    smallest = np.fmin.reduce(values, axis=None)
    if largest != np.inf and smallest != -np.inf:
        return
    *_, row, column = np.argwhere(np.isinf(np.atleast_2d(values)))[0]
    if labels:
        column = repr(labels[column])
    raise ValueError(
        f"{what} has an infinite value in row {row}, column {column}. "
        "Use NaN for a value that is missing."
    )


def pandas_values(frame: pd.DataFrame, what: str) -> NDArray[Any]:
    """Return a frame's values for `read_numbers`, or raise for columns that hold no numbers."""
    dtypes = frame.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC_KINDS for dtype in set(dtypes)):
        return frame.to_numpy(dtype=np.float64)
    wrong = []
    for position, dtype in enumerate(dtypes):
        if dtype.kind in _NUMERIC_KINDS:
            continue
        filled = frame.iloc[:, position].dropna().tolist()
        if pd.api.types.infer_dtype(filled) not in _NUMERIC_OBJECTS:
            wrong.append(frame.columns[position])
    if wrong:
        raise _not_numeric(what, wrong)
    return frame.to_numpy(dtype=object)


def narwhals_values(frame: AnyFrame, what: str) -> NDArray[np.float64]:
    """Return a frame's values, or raise for columns that hold no numbers."""
    schema = frame.schema
    wrong: list[Hashable] = []
    for name, dtype in schema.items():
        is_numeric = dtype.is_numeric() or dtype == nw.Boolean
        if not is_numeric and not frame[name].is_null().all():
            wrong.append(name)
    if wrong:
        raise _not_numeric(what, wrong)
    if any(dtype != nw.Float64 for dtype in schema.values()):
        frame = frame.select(nw.all().cast(nw.Float64))
    return frame.to_numpy()


def _not_numeric(what: str, columns: list[Hashable]) -> ValueError:
    return ValueError(
        f"{what} must hold numbers, but has text or dates in {listed(columns)}. "
        "Drop these columns, or convert them."
    )


def label_text(label: object) -> str:
    """Spell a label or a key as text.

    7.0 is spelt "7", because pandas turns integers into floats when one is missing.
    """
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: Iterable[object]) -> list[str]:
    """Spell each of some labels as text."""
    if hasattr(labels, "tolist"):  # An array of any library yields its values far quicker this way.
        labels = labels.tolist()
    return [label if type(label) is str else label_text(label) for label in labels]


def repeated(labels: Sequence[Any]) -> list[Any]:
    """Return each label that occurs more than once."""
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    if index.is_unique:
        return []
    return index[index.duplicated()].unique().tolist()


def match_labels(
    labels: Sequence[str], names: Sequence[str], what: str, unit: str = "node"
) -> NDArray[np.intp]:
    """Return where each name is among the labels, or raise an error that lists the misfits.

    `unit` says what the names stand for. If no name is there at all, the error's `kind` is
    "no_label_matches".
    """
    index = pd.Index(labels, dtype=object)
    if not index.is_unique:
        raise ValueError(
            f"{what} has repeated labels: {listed(repeated(labels))}. Keep one of each."
        )
    positions = index.get_indexer(pd.Index(names, dtype=object))
    if len(labels) == len(names) and positions.min() >= 0:
        return positions

    if len(labels) == len(names):
        message = f"{what} has labels that do not match"
    else:
        needed = counted(len(names), unit)
        message = f"{what} has {counted(len(labels), 'column')} but needs {needed}"
    missing = [names[node] for node in np.flatnonzero(positions < 0).tolist()]
    if missing:
        message += f"; missing: {listed(missing)}"
    unknown = index.delete(positions[positions >= 0]).tolist()
    if unknown:
        message += f"; unknown: {listed(unknown)}"
    if len(missing) < len(names):
        raise InputError(f"{message}.", kind="unmatched_labels")
    raise InputError(
        f"{message}. To match columns by position, pass an array: .to_numpy().",
        kind="no_label_matches",
    )


def selected_keys(nodes: NodeSelector) -> list[Any]:
    """Return a list of names or positions, from one of them or from several."""
    if isinstance(nodes, Iterable) and not isinstance(nodes, str):
        return list(nodes)
    return [nodes]

"""Arrays and data frames as float64 values plus labels, and back."""

from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from reconcile._messages import counted, listed
from reconcile._typing import AnyFrame, NodeSelector


@dataclass(frozen=True)
class Table:
    """Rows of numbers, and what it takes to give a result the form they came in.

    `values` may share memory with the caller's data, so it is read-only. Node j is the caller's
    column `positions[j]`; None means column j.
    """

    values: NDArray[np.float64]
    labels: list[str] | None = None
    source: Any = None
    is_flat: bool = False
    positions: NDArray[np.intp] | None = None

    def matched(self, names: Sequence[str], what: str, unit: str = "node") -> "Table":
        """Put the columns in the order of `names`, by label."""
        assert self.labels is not None
        if self.labels == list(names):
            return self
        positions = match_labels(self.labels, names, what, unit)
        return Table(self.values[:, positions], self.labels, self.source, self.is_flat, positions)

    def row_at(self, row: Hashable) -> int:
        """Return the position of a row that is given by position, or by a label of the index."""
        count = len(self.values)
        if isinstance(row, int | np.integer) and -count <= row < count:
            return int(row) % count
        if isinstance(self.source, pd.DataFrame) and not isinstance(row, int | np.integer):
            with suppress(KeyError, TypeError):
                if (found := np.arange(count)[self.source.index.get_loc(row)]).size == 1:
                    return int(found.item())
        raise ValueError(
            f"row={row!r} is not one of the {counted(count, 'row')}, by position or label."
        )

    def restore(self, values: NDArray[Any], kind: str = "default") -> Any:
        """Return `values` in the caller's column order and form, or as a frame of `kind`."""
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
        return values[0] if self.is_flat else values


def new_frame(values: NDArray[Any], labels: Sequence[str], backend: Any) -> Any:
    if backend == "pandas":
        return pd.DataFrame(values, columns=list(labels), copy=False)
    if backend == "polars":
        __import__("polars")  # narwhals uses a backend only once it is imported.
    return nw.from_numpy(values, schema=list(labels), backend=backend).to_native()


def label_text(label: object) -> str:
    """Spell a label or a key. pandas turns integers into floats when one is missing."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def label_texts(labels: Any) -> list[str]:
    labels = labels.tolist() if hasattr(labels, "tolist") else labels
    return [label if type(label) is str else label_text(label) for label in labels]


def read_table(data: Any, what: str) -> Table:
    """Read a 2-D table of numbers, or one row of them. NaN is allowed; infinities are not."""
    labels, source = None, None
    if is_dask(data):
        raise TypeError(f"{what} is a Dask collection, which this cannot take. Call .compute().")
    if isinstance(data, pd.DataFrame):
        labels, source = label_texts(data.columns), data
        data = _pandas_values(data, what)
    elif isinstance(data, pd.Series):
        # A plain range is no label: such a series is a row like any other 1-D input.
        labels = None if isinstance(data.index, pd.RangeIndex) else label_texts(data.index)
        source, data = data, _pandas_values(data.to_frame(), what)[:, 0]
    elif not isinstance(data, np.ndarray) and (frame := eager_frame(data, what)) is not None:
        labels, source = list(frame.columns), frame
        data = _narwhals_values(frame, what)
    values = read_numbers(data, what)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"{what} has shape {values.shape}, but must be a 2-D table with a column for each "
            "node, or one row."
        )
    table = values[None, :] if values.ndim == 1 else values.view()
    if not len(table):
        raise ValueError(f"{what} has no rows. Pass at least one.")
    require_no_infinity(table, what, labels)
    table.flags.writeable = False
    return Table(table, labels, source, values.ndim == 1)


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and not isinstance(data, pd.DataFrame)


def is_frame(data: object) -> bool:
    return hasattr(data, "columns")


def eager_frame(data: Any, what: str) -> Any:
    """Return `data` as a narwhals frame, or None if it is no frame."""
    if type(data).__name__ == "TimeSeries":
        raise TypeError(f"{what} is a darts TimeSeries. Pass it with .to_dataframe().")
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{what} is a lazy frame. Call .collect() or .compute() on it first.")
    return frame if isinstance(frame, nw.DataFrame) else None


def read_numbers(data: Any, what: str) -> NDArray[np.float64]:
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
        text = [value for value in values.flat if isinstance(value, str | bytes)]
    else:
        text = [] if values.dtype.kind in "biuf" else values.ravel()[:1].tolist()
    if text:
        raise ValueError(f"{what} must hold numbers, but holds text or dates such as {text[0]!r}.")
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold numbers: {error}") from error


def require_no_infinity(values: NDArray[Any], what: str, labels: list[str] | None = None) -> None:
    if not values.size:
        return
    # fmax and fmin skip NaN, and need no table-sized mask.
    if np.fmax.reduce(values, axis=None) != np.inf != -np.fmin.reduce(values, axis=None):
        return
    *_, row, column = np.argwhere(np.isinf(np.atleast_2d(values)))[0]
    raise ValueError(
        f"{what} has an infinite value in row {row}, column "
        f"{repr(labels[column]) if labels else column}. Use NaN for a value that is missing."
    )


def _not_numeric(what: str, columns: list[Any]) -> ValueError:
    return ValueError(
        f"{what} must hold numbers, but has text or dates in {listed(columns)}. "
        "Drop these columns, or convert them."
    )


def _pandas_values(frame: pd.DataFrame, what: str) -> NDArray[Any]:
    dtypes = frame.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(dtypes)):
        return frame.to_numpy(dtype=np.float64)
    numeric = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
    wrong = [
        frame.columns[position]
        for position, dtype in enumerate(dtypes)
        if dtype.kind not in "biuf"
        and pd.api.types.infer_dtype(frame.iloc[:, position].dropna().tolist()) not in numeric
    ]
    if wrong:
        raise _not_numeric(what, wrong)
    return frame.to_numpy(dtype=object)


def _narwhals_values(frame: AnyFrame, what: str) -> NDArray[Any]:
    schema = frame.schema
    wrong = [
        name
        for name, dtype in schema.items()
        if not (dtype.is_numeric() or dtype == nw.Boolean or frame[name].is_null().all())
    ]
    if wrong:
        raise _not_numeric(what, wrong)
    if any(dtype != nw.Float64 for dtype in schema.values()):
        frame = frame.select(nw.all().cast(nw.Float64))
    return frame.to_numpy()


def repeated(labels: Sequence[Any]) -> list[Any]:
    index = pd.Index(labels, dtype=object, tupleize_cols=False)
    return [] if index.is_unique else index[index.duplicated()].unique().tolist()


def match_labels(
    labels: Sequence[str], names: Sequence[str], what: str, unit: str = "node"
) -> NDArray[np.intp]:
    """Return where each name is among the labels, or raise an error that lists the misfits."""
    index = pd.Index(labels, dtype=object)
    if not index.is_unique:
        raise ValueError(
            f"{what} has repeated labels: {listed(repeated(labels))}. Keep one of each."
        )
    positions = index.get_indexer(pd.Index(names, dtype=object))
    if len(labels) == len(names) and positions.min() >= 0:
        return positions
    missing = [names[node] for node in np.flatnonzero(positions < 0).tolist()]
    unknown = index.delete(positions[positions >= 0]).tolist()
    sizes = f"has {counted(len(labels), 'column')} but needs {counted(len(names), unit)}"
    message = f"{what} {sizes if len(labels) != len(names) else 'has labels that do not match'}"
    message += f"; missing: {listed(missing)}" if missing else ""
    message += f"; unknown: {listed(unknown)}" if unknown else ""
    if len(missing) == len(names):
        return_to_position = "To match columns by position, pass an array: .to_numpy()."
        raise ValueError(f"{message}. {return_to_position}")
    raise ValueError(f"{message}.")


def require_width(table: Table, width: int, what: str, unit: str = "node") -> None:
    rows, columns = table.values.shape
    if columns == width:
        return
    has = f"but the hierarchy has {counted(width, unit)}."
    if rows == width:
        raise ValueError(
            f"{what} has shape {(rows, columns)} {has} Rows are samples: pass {what}.T."
        )
    raise ValueError(f"{what} has {counted(columns, 'column')} {has} Pass one column for each.")


def selected_keys(nodes: NodeSelector) -> list[Any]:
    return list(nodes) if isinstance(nodes, Iterable) and not isinstance(nodes, str) else [nodes]

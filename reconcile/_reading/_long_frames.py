"""Long tables in the forms that other libraries make, and results or new tables in the same."""

from collections.abc import Collection, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, is_dask, read_table
from reconcile._messages import listed
from reconcile._reading._quantile_columns import suggested_column
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import NULL, CrossSectionalHierarchy
from reconcile.linalg import Array

_SAMPLED_CELLS = 100  # Enough to tell a column of decimals from one of text.


def as_frame(table: Frame) -> AnyFrame:
    """Return a narwhals frame, in which the named levels of a pandas index are columns too."""
    if isinstance(table, pd.DataFrame):
        levels = [name for name in table.index.names if name not in (None, *table.columns)]
        if levels:
            table = table.reset_index(levels)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame) and not is_dask(table):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        eager_frame(table, "The table")  # It has errors of its own for Dask and darts.
        raise TypeError(f"The table must be a pandas or polars frame; got {type(table).__name__}.")
    if not len(frame):
        raise ValueError("The table has no rows. Pass at least one.")
    return frame


def numeric_columns(table: Frame, frame: AnyFrame, leaving_out: Collection[Any]) -> list[Any]:
    """Return the names of the columns of numbers, but for the levels of a pandas index."""
    names = table.columns if isinstance(table, pd.DataFrame) else frame.columns
    return [
        name for name in names if name not in leaving_out and _is_numeric(frame.get_column(name))
    ]


def column_of(frame: AnyFrame, name: str, purpose: str) -> nw.Series[Any]:
    """Return a column, or raise an error that says for which `purpose` it is missing."""
    if name not in frame.columns:
        names = [str(column) for column in frame.columns]
        raise ValueError(
            f"The table has no column {name!r} for "
            + purpose
            + f".{suggested_column(name, names)} "
            f"Its columns are {listed(names, 20)}."
        )
    return frame.get_column(name)


def numbers_of(frame: AnyFrame, name: str, purpose: str, *, is_limit: bool = False) -> Array:
    """Read a column as floats. Only a limit may be infinite."""
    column = column_of(frame, name, purpose)
    if is_limit and column.dtype.is_float():
        return np.asarray(column.cast(nw.Float64).to_numpy(), dtype=np.float64)
    return read_table(column.to_frame().to_native(), "The table").values[:, 0]


def with_numbers(
    table: Frame, frame: AnyFrame, columns: Mapping[Any, Array], rows: Array | None = None
) -> Any:
    """Return a new table like the caller's, with these columns replaced, or added at the end.

    With `rows`, only the rows at those positions are kept.
    """
    if rows is not None:
        columns = {name: values[rows] for name, values in columns.items()}
    if isinstance(table, pd.DataFrame):
        result = table.copy() if rows is None else table.iloc[rows].copy()
        for name, values in columns.items():
            result[name] = values
        return result
    if rows is not None:
        frame = frame[rows]
    new_columns = [
        nw.new_series(name, values, backend=frame.implementation).fill_nan(None)
        for name, values in columns.items()
    ]
    return in_form_of(table, frame.with_columns(*new_columns))


def in_form_of(table: Frame, result: AnyFrame) -> Any:
    """Return a result as a native frame, which is lazy if the caller's `table` is."""
    if is_lazy(table):
        return result.lazy().to_native()
    return result.to_native()


def is_lazy(table: Frame) -> bool:
    return isinstance(nw.from_native(table, pass_through=True), nw.LazyFrame)


def as_list(names: object) -> list[Any]:
    """Return an argument that is None, one name or several names as a list."""
    if names is None:
        return []
    if np.isscalar(names):
        return [names]
    return list(names)  # type: ignore[call-overload]


def _is_numeric(column: nw.Series[Any]) -> bool:
    if column.dtype.is_numeric():
        return True
    if not column.implementation.is_pandas() or column.dtype in (nw.String, nw.Categorical):
        return False
    sample = column.to_native().dropna().iloc[:_SAMPLED_CELLS].tolist()
    return pd.api.types.infer_dtype(sample) == "decimal"


def label_columns(
    like: AnyFrame, series: CrossSectionalHierarchy, id: str | None
) -> dict[str, Any]:
    """Return columns with an item for each node: its name in `id`, and those of its keys."""
    backend = like.implementation
    columns: dict[str, Any] = {}
    if id is not None:
        columns[id] = nw.new_series(id, list(series.names), backend=backend)
    keys = series.labels.keys
    if keys is None or not set(keys.columns) <= set(like.columns):
        return columns
    if backend.is_pandas():
        return columns | keys.to_columns()
    for name, values, codes in zip(keys.columns, keys.values, keys.codes, strict=True):
        labels = values.tolist()
        cells = [None if code == NULL else labels[code] for code in codes]
        columns[name] = nw.new_series(name, cells, like.schema[name], backend=backend)
    return columns


def new_table(like: AnyFrame, columns: Mapping[str, Any]) -> AnyFrame:
    """Return a frame of the same library as `like`, from arrays and narwhals series."""
    if not like.implementation.is_pandas():
        return nw.from_dict(dict(columns), backend=like.implementation)
    arrays = {}
    for name, values in columns.items():
        is_series = isinstance(values, nw.Series)
        arrays[name] = values.to_native().array if is_series else values
    return nw.from_native(pd.DataFrame(arrays))

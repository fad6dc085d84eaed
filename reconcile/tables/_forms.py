"""Long tables in the forms that other libraries make, and results put back in the same."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, is_dask, read_table
from reconcile._messages import listed, suggestion
from reconcile._typing import AnyFrame, Frame
from reconcile.linalg import Array


def as_frame(table: Frame) -> Any:
    """Return a narwhals frame, in which the named levels of a pandas index are columns too."""
    if isinstance(table, pd.DataFrame) and (levels := _index_columns(table)):
        table = table.reset_index(levels)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame) and not is_dask(table):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        eager_frame(table, "The table")
        raise TypeError(f"The table must be a pandas or polars frame; got {type(table).__name__}.")
    if not len(frame):
        raise ValueError("The table has no rows. Pass at least one.")
    return frame


def own_columns(table: Frame, frame: AnyFrame) -> list[Any]:
    """Return the frame's columns that are not levels of the table's index."""
    return list(table.columns if isinstance(table, pd.DataFrame) else frame.columns)


def with_numbers(table: Frame, frame: AnyFrame, columns: Mapping[Any, Array]) -> Any:
    """Return a new table like the caller's, with these columns replaced, or added at the end."""
    if isinstance(table, pd.DataFrame):
        result = table.copy()
        for name, values in columns.items():
            result[name] = values
        return result
    new = [nw.new_series(name, own, backend=frame.implementation) for name, own in columns.items()]
    return in_form_of(table, frame.with_columns(*(series.fill_nan(None) for series in new)))


def rows_of(table: Frame, frame: AnyFrame, positions: Array) -> Any:
    """Return some rows, in the caller's form."""
    if isinstance(table, pd.DataFrame):
        return table.iloc[positions]
    return in_form_of(table, frame[positions])


def in_form_of(table: Frame, result: AnyFrame) -> Any:
    return (result.lazy() if is_lazy(table) else result).to_native()


def is_lazy(table: Frame) -> bool:
    return isinstance(nw.from_native(table, pass_through=True), nw.LazyFrame)


def is_numeric(frame: AnyFrame, name: str) -> bool:
    series = frame.get_column(name)
    if series.dtype.is_numeric() or not frame.implementation.is_pandas():
        return bool(series.dtype.is_numeric())
    return pd.api.types.infer_dtype(series.to_native().dropna().iloc[:100].tolist()) == "decimal"


def _index_columns(table: pd.DataFrame) -> list[Any]:
    return [name for name in table.index.names if name is not None and name not in table.columns]


def as_list(names: Any) -> list[Any]:
    return [] if names is None else [names] if np.isscalar(names) else list(names)


def column(frame: AnyFrame, name: str, role: str) -> Any:
    if name not in frame.columns:
        names = [str(one) for one in frame.columns]
        raise ValueError(
            f"The table has no column {name!r} for {role}.{suggestion(str(name), names)} "
            f"Its columns are {listed(names, 20)}."
        )
    return frame.get_column(name)


def numbers(frame: AnyFrame, name: str, role: str, *, is_limit: bool = False) -> Array:
    """Read a column as floats. Only a limit may be infinite."""
    series = column(frame, name, role)
    if is_limit and series.dtype.is_float():
        return np.asarray(series.cast(nw.Float64).to_numpy(), dtype=np.float64)
    return read_table(series.to_frame().to_native(), "The table").values[:, 0]

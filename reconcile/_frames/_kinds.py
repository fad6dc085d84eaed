"""Tells the libraries' tables apart, and makes a frame of a given library."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd
from numpy.typing import NDArray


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

"""Converts arrays and frames to float64, or says why that cannot be done."""

from collections.abc import Hashable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from reconcile._messages import listed
from reconcile._typing import AnyFrame

_NUMERIC_KINDS = "biuf"  # NumPy's letters for booleans, integers, unsigned integers and floats.
# What `infer_dtype` calls the columns of Python objects that we take for numbers.
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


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

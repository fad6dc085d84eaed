"""Which columns of a history are regressors, and their values at every series.

A regressor is an array of shape (periods, nodes). A boolean counts as 0 or 1. A category has
codes at the bottom series, which index the list of its values, and NaN at the sums.
"""

from collections.abc import Collection

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._reading import column_of, numbers_of, numeric_columns
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, reciprocal

NO_CATEGORY = "(none)"  # A null among text is a value, as in a column that names holidays.
_SAMPLED_CELLS = 1000


def possible_regressors(table: Frame, frame: AnyFrame, leaving_out: Collection[str]) -> list[str]:
    """Return the columns of numbers, booleans and categories, in the table's order."""
    numeric = numeric_columns(table, frame, leaving_out)
    names = table.columns if isinstance(table, pd.DataFrame) else frame.columns
    return [
        name
        for name in names
        if name in numeric
        or (name not in leaving_out and _kind_of(frame.get_column(name)) != "other")
    ]


def is_category(frame: AnyFrame, name: str) -> bool:
    return _kind_of(column_of(frame, name, "regressors=")) == "category"


def read_numbers(frame: AnyFrame, name: str, purpose: str) -> Array:
    """Read a column of numbers or booleans as floats."""
    column = column_of(frame, name, purpose)
    if _kind_of(column) == "boolean":
        return _as_objects(column).astype("boolean").to_numpy(float, na_value=np.nan)
    return numbers_of(frame, name, purpose)


def read_categories(frame: AnyFrame, name: str, known: list[str]) -> tuple[Array, list[str]]:
    """Return each row's code, and the values that they index: the `known` ones, then any new."""
    codes, distinct = pd.factorize(_as_objects(column_of(frame, name, "regressors=")))
    found = [_as_text(value) for value in distinct]
    if (codes < 0).any():
        found.append(NO_CATEGORY)
    values = list(dict.fromkeys(known + found))
    return pd.Index(values).get_indexer(found)[codes].astype(float), values


def at_every_node(series: CrossSectionalHierarchy, bottom: Array, *, are_codes: bool) -> Array:
    """Turn a regressor of shape (periods, bottom series) into (periods, nodes)."""
    if not are_codes:
        return node_means(series, bottom)
    codes = np.full((len(bottom), series.n_nodes), np.nan)
    codes[:, series.bottom] = bottom
    return codes


def node_means(series: CrossSectionalHierarchy, bottom: Array) -> Array:
    """Turn shape (periods, bottom series) into (periods, nodes): each sum takes its parts' mean."""
    totals = series.constraints.complete(np.nan_to_num(bottom).T).T
    counts = series.constraints.complete(1.0 - np.isnan(bottom).T).T
    return np.where(counts != 0, totals * reciprocal(counts), np.nan)


def never_changes(bottom: Array) -> bool:
    """Tell whether each column of shape (periods, series) holds one value, apart from gaps."""
    return not (np.fmin.reduce(bottom) < np.fmax.reduce(bottom)).any()


def is_flag(bottom: Array) -> bool:
    """Tell whether a regressor has only zeros and ones, apart from gaps."""
    return bool(((bottom == 0) | (bottom == 1) | np.isnan(bottom)).all())


def with_known_gaps_filled(bottom: Array, has_row: Array, blank: float | None) -> Array:
    """Fill those gaps of shape (periods, bottom series) whose meaning is plain.

    Where all series agree on every date, as about holidays, an absent row has the others' value.
    From a series' first row on, any other gap is `blank`, such as "no promotion", if there is one.
    """
    is_gap = np.isnan(bottom)
    if never_changes(bottom.T) and not never_changes(bottom):
        shared = np.fmax.reduce(bottom, axis=1, keepdims=True)
        bottom = np.where(is_gap & (~has_row | (blank is None)), shared, bottom)
    if blank is None:
        return bottom
    return np.where(np.isnan(bottom) & np.logical_or.accumulate(has_row), blank, bottom)


def without_gaps(values: Array) -> Array:
    """Give each gap the value before it, or at the start the first value."""
    return pd.DataFrame(values).ffill().bfill().fillna(0.0).to_numpy()


def _kind_of(column: nw.Series) -> str:
    """Return "boolean", "category", or "other" for numbers, dates and the like."""
    if column.dtype == nw.Boolean:
        return "boolean"
    if column.dtype in (nw.Categorical, nw.Enum):
        return "category"
    if column.dtype not in (nw.String, nw.Object):
        return "other"
    held = pd.api.types.infer_dtype(column.drop_nulls().head(_SAMPLED_CELLS).to_list())
    return {"boolean": "boolean", "string": "category"}.get(held, "other")


def _as_objects(column: nw.Series) -> pd.Series:
    if column.implementation.is_pandas():
        return column.to_native().astype(object)
    return pd.Series(column.to_list(), dtype=object)


def _as_text(value: object) -> str:
    """Spell a category the same, whether a table holds it as 1, 1.0 or "1"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)

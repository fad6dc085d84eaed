"""New long tables, in the kind of frame and with the types of keys that the caller's table has."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from reconcile._typing import AnyFrame
from reconcile.hierarchy import NULL, CrossSectionalHierarchy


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

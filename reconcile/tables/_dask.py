"""Long tables as Dask DataFrames: each group is brought to one worker, and handled there."""

from collections.abc import Callable
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

_PARTITION, _ROW, _INDEX = "__partition", "__row", "__index"


def empty_frame(table: Any, by: Any) -> Any:
    if not by:
        raise ValueError(
            "A Dask DataFrame needs by=, to split it into hierarchies. Or call .compute()."
        )
    return nw.from_native(_meta(table))


def first_group(table: Any, by: list[str]) -> pd.DataFrame:
    """Return one whole group, from which to tell the columns' roles."""
    return table.merge(table[by].head(1, npartitions=-1), on=by).compute()


def fit_groups(table: Any, by: list[str], fit: Callable[[Any], dict[Any, Any]]) -> dict[Any, Any]:
    import dask

    def on_partition(part: Any) -> dict[Any, Any]:
        return fit(part) if len(part) else {}

    parts = dask.compute(*map(dask.delayed(on_partition), table.shuffle(on=by).to_delayed()))
    return {key: group for part in parts for key, group in part.items()}


def transform_groups(table: Any, by: list[str], fitted: Any, outputs: list[str]) -> Any:
    """Return a lazy frame with the partitions, the row order and the index of `table`."""
    types = dict.fromkeys(outputs, 0.0)
    tagged = table.map_partitions(_tagged, meta=_tagged(_meta(table)))
    result = tagged.shuffle(on=by).map_partitions(
        partial(_transformed, fitted=fitted, types=types), meta=_meta(tagged).assign(**types)
    )
    divisions = [*range(table.npartitions), table.npartitions - 1]
    regrouped = result.set_index(_PARTITION, divisions=divisions).clear_divisions()
    return regrouped.map_partitions(
        _untagged, table.index.name, meta=_meta(table).assign(**types), clear_divisions=True
    )


def _tagged(part: Any, partition_info: dict[str, Any] | None = None) -> Any:
    number = partition_info["number"] if partition_info else 0
    return part.assign(**{_PARTITION: number, _ROW: np.arange(len(part)), _INDEX: part.index})


def _transformed(part: Any, fitted: Any, types: dict[str, float]) -> Any:
    if not len(part):
        return part.assign(**types)
    tags = [_PARTITION, _ROW, _INDEX]
    result = fitted.transform(part.drop(columns=tags))
    return part.assign(**{name: result[name].to_numpy() for name in types})


def _untagged(part: Any, index_name: Any) -> Any:
    return part.sort_values(_ROW).drop(columns=_ROW).set_index(_INDEX).rename_axis(index_name)


def _meta(table: Any) -> pd.DataFrame:
    return table._meta  # noqa: SLF001  Dask documents this name.

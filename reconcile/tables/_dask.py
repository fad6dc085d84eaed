"""Long tables as Dask DataFrames: each group is brought to one worker, and handled there."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._engine import Group, from_worker, on_worker
from reconcile._typing import AnyFrame

DaskFrame: TypeAlias = Any  # Dask is optional, so its class cannot be named here.
_Groups = dict[Hashable, Group]

# Columns that remember where each row was, while the table is shuffled by group.
_PARTITION = "__partition"
_ROW = "__row"
_INDEX = "__index"


def empty_frame(table: DaskFrame, by: list[str]) -> AnyFrame:
    """Return a frame with the table's columns, and no rows."""
    if not by:
        raise ValueError(
            "A Dask DataFrame needs by=, to split it into hierarchies. Or call .compute()."
        )
    return nw.from_native(_meta(table))


def first_group(table: DaskFrame, by: list[str]) -> pd.DataFrame:
    """Return one whole group, from which to tell what the columns mean."""
    return table.merge(table[by].head(1, npartitions=-1), on=by).compute()


def fit_partitions(
    table: DaskFrame, by: list[str], fit: Callable[[pd.DataFrame], _Groups]
) -> _Groups:
    """Fit whole groups on the workers, and warn here of what they found."""
    import dask

    partitions = table.shuffle(on=by).to_delayed()
    tasks = [dask.delayed(on_worker)(fit, partition) for partition in partitions]
    groups: _Groups = {}
    for outcome in dask.compute(*tasks):
        groups |= from_worker(outcome)
    return groups


def transform_partitions(
    table: DaskFrame,
    by: list[str],
    transform: Callable[[pd.DataFrame], pd.DataFrame],
    outputs: list[str],
) -> Any:
    """Return a lazy frame with the partitions, the row order and the index of `table`."""
    new_columns = dict.fromkeys(outputs, 0.0)
    tagged = table.map_partitions(_tagged, meta=_tagged(_meta(table)))
    transformed = tagged.shuffle(on=by).map_partitions(
        partial(_transformed, transform=transform, new_columns=new_columns),
        meta=_meta(tagged).assign(**new_columns),
    )
    divisions = [*range(table.npartitions), table.npartitions - 1]
    regrouped = transformed.set_index(_PARTITION, divisions=divisions).clear_divisions()
    return regrouped.map_partitions(
        _untagged, table.index.name, meta=_meta(table).assign(**new_columns), clear_divisions=True
    )


def _tagged(partition: pd.DataFrame, partition_info: dict[str, int] | None = None) -> pd.DataFrame:
    number = partition_info["number"] if partition_info else 0
    tags = {_PARTITION: number, _ROW: np.arange(len(partition)), _INDEX: partition.index}
    return partition.assign(**tags)


def _transformed(
    partition: pd.DataFrame,
    transform: Callable[[pd.DataFrame], pd.DataFrame],
    new_columns: dict[str, float],
) -> pd.DataFrame:
    if not len(partition):
        return partition.assign(**new_columns)
    result = transform(partition.drop(columns=[_PARTITION, _ROW, _INDEX]))
    return partition.assign(**{name: result[name].to_numpy() for name in new_columns})


def _untagged(partition: pd.DataFrame, index_name: Hashable) -> pd.DataFrame:
    in_order = partition.sort_values(_ROW).drop(columns=_ROW)
    return in_order.set_index(_INDEX).rename_axis(index_name)


def _meta(table: DaskFrame) -> pd.DataFrame:
    return table._meta

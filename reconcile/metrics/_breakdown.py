"""Lines tables up, and averages a score by level, order, horizon or node, around any gaps."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from reconcile._frames import read_table
from reconcile._messages import require_choice
from reconcile._steps import (
    Columns,
    on_dates_of,
    read_draws,
    read_horizon,
    require_hierarchy,
    require_same_rows,
)
from reconcile._typing import LevelWeights, Names, NodeKey, TableLike
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy, unconstrained
from reconcile.linalg import Array

Selection: TypeAlias = Array | slice  # An index into the rows, or into the nodes.
GroupScore: TypeAlias = Callable[[Selection, Selection], float]  # Scores some rows and nodes.
_GROUPINGS = ("level", "series_level", "order", "slot", "horizon", "node")
_GROUPINGS_WITHOUT_HIERARCHY = {"horizon", "node"}
_ALL = slice(None)  # Unlike an array of all positions, it selects without a copy.


def mean_of(values: Array) -> float:
    """Return the mean of the values that are not NaN, or NaN if there are none."""
    present = values[~np.isnan(values)]
    if not present.size:
        return np.nan
    return float(present.mean())


def column_means(values: Array) -> Array:
    """Return each column's mean over the values that are not NaN, or NaN if there are none."""
    n_present = (~np.isnan(values)).sum(axis=0)
    return ratio(np.nansum(values, axis=0), n_present)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """Divide, and give NaN where the denominator is zero."""
    divisor = np.where(np.not_equal(denominator, 0), denominator, np.nan)
    return np.divide(numerator, divisor)


class Grouping(TypedDict, total=False):
    """The keyword arguments that every metric shares. `avg_rel_mse` describes them."""

    hierarchy: Hierarchy | None
    by: Names | None
    levels: LevelWeights | None
    horizon: ArrayLike | None


class Breakdown:
    """The actuals, and the groups to score them in.

    Every metric makes one from its arguments, which `avg_rel_mse` describes. It reads its other
    tables with `table` or `stack`, and returns what `mean` or `result` gives.

    Attributes
    ----------
    actual : array of shape (rows, nodes)
        In node order. It must not be written to.
    columns : Columns
        Reads further tables into the same order.
    """

    def __init__(
        self,
        actual: TableLike,
        hierarchy: Hierarchy | None = None,
        by: Names | None = None,
        levels: LevelWeights | None = None,
        horizon: ArrayLike | None = None,
    ) -> None:
        self._by = _read_groupings(by)
        needs_hierarchy = levels is not None or not set(self._by) <= _GROUPINGS_WITHOUT_HIERARCHY
        if hierarchy is None and not needs_hierarchy:
            n_nodes = read_table(actual, "actual").values.shape[1]
            hierarchy = unconstrained(n_nodes)
        self.columns = Columns(require_hierarchy(hierarchy, "A score by level or order"))
        self.actual = self.columns.learn(actual, "actual")
        self._actual_as_given = actual  # With its labels and dates.
        self._horizon = read_horizon(horizon, len(self.actual))
        if isinstance(levels, str):
            levels = [levels]
        self._levels = levels

    def table(self, data: TableLike, what: str) -> Array:
        """Read a (rows, nodes) table that pairs with the actuals. Errors call it `what`."""
        data = on_dates_of(self._actual_as_given, data, what)
        values = self.columns.learn(data, what)
        require_same_rows(values, self.actual, data, self._actual_as_given)
        return values

    def stack(self, data: TableLike, what: str) -> Array:
        """Read (draws, rows, nodes), whose last axis is in the order of the actuals' columns."""
        values = read_draws(data, self.actual.shape[1], what)
        require_same_rows(values[0], self.actual)
        positions = self.columns.match(self._actual_as_given, "actual").positions
        if positions is None:
            return values
        return values[..., positions]

    def selected(self) -> Array:
        """Return the sorted positions of the nodes that `levels` selects; by default all."""
        if self._levels is None:
            return np.arange(self.columns.hierarchy.n_nodes)
        if not len(self._levels):
            raise ValueError("levels is empty. Name at least one, or leave it out.")
        by_level = [self._level_nodes(level) for level in self._levels]
        return np.unique(np.concatenate(by_level))

    def mean(self, name: str, cell_scores: Array) -> Any:
        """Return the `result` for a metric that is the mean of (rows, nodes) scores."""

        def score(rows: Selection, nodes: Selection) -> float:
            return mean_of(cell_scores[:, nodes][rows])

        return self.result(name, score)

    def result(self, name: str, score: GroupScore, *, geometric: bool = False) -> Any:
        """Return one number, or with `by` a frame that has a row for each group.

        Parameters
        ----------
        name : str
            The name of the frame's column of scores.
        score : function of (rows, nodes)
            Returns the metric on that part of the tables.
        geometric : bool
            Whether weighted levels are combined by a geometric mean, or by an arithmetic one.
        """
        if not self._by and self._levels is None:
            return score(_ALL, _ALL)
        if not self._by:
            return self._group_score(score, _ALL, self.selected(), geometric)

        node_groupings = [grouping for grouping in self._by if grouping != "horizon"]
        records = []
        for node_labels, nodes in _node_groups(self.columns, node_groupings, self.selected()):
            for row_labels, rows in self._row_groups():
                value = self._group_score(score, rows, nodes, geometric)
                records.append({**node_labels, **row_labels, name: value})
        return pd.DataFrame(records, columns=[*self._by, name])

    def _row_groups(self) -> list[tuple[dict[str, object], Selection]]:
        """Return the labels and rows of each group: one for each step ahead, or one in all."""
        if "horizon" not in self._by:
            return [({}, _ALL)]
        return [({"horizon": step}, self._horizon == step) for step in np.unique(self._horizon)]

    def _group_score(
        self, score: GroupScore, rows: Selection, nodes: Array, geometric: bool
    ) -> float:
        """Score one group: at once, or level by level if the levels have weights."""
        if not isinstance(self._levels, Mapping):
            return score(rows, nodes)
        weights = np.array(list(self._levels.values()), dtype=float)
        if not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
            raise ValueError("The weights in levels must be non-negative, and not all zero.")
        level_scores = np.full(len(weights), np.nan)
        for position, level in enumerate(self._levels):
            members = np.intersect1d(nodes, self._level_nodes(level))
            if len(members):
                level_scores[position] = score(rows, members)
        return _weighted_mean(level_scores, weights, geometric)

    def _level_nodes(self, level: NodeKey) -> Array:
        """Return the nodes of a level, given by name or number. A node's name works too."""
        labels = self.columns.hierarchy.labels
        if isinstance(level, str) and level not in labels.levels:
            return self.columns.locate(level, "levels")
        return labels.levels[labels.level(level)]


def _read_groupings(by: Names | None) -> list[str]:
    """Return `by` as a checked list."""
    if by is None:
        return []
    if isinstance(by, str):
        by = [by]
    groupings = list(by)
    for grouping in groupings:
        require_choice("by", grouping, _GROUPINGS)
    return groupings


def _weighted_mean(scores: Array, weights: Array, geometric: bool) -> float:
    """Return the weighted mean of the scores that are not NaN, or NaN if those have no weight."""
    weights = np.where(np.isnan(scores), 0.0, weights)
    if not weights.any():
        return np.nan
    if geometric:
        mean_log = np.nansum(weights * np.log(scores)) / weights.sum()
        return float(np.exp(mean_log))
    return float(np.nansum(weights * scores) / weights.sum())


class _Partition(NamedTuple):
    """One way to split the nodes: node i is in the group called `labels[group_of_node[i]]`."""

    labels: Sequence[object]
    group_of_node: Array


def _node_groups(
    columns: Columns, by: list[str], nodes: Array
) -> Iterator[tuple[dict[str, object], Array]]:
    """Split `nodes` by all the groupings at once, and yield each group's labels and nodes.

    The labels are a dict such as {"level": "state", "order": 12}. Empty groups are left out.
    """
    if not by:
        yield {}, nodes
        return
    partitions = [_partition(columns, grouping) for grouping in by]
    codes = np.array([partition.group_of_node[nodes] for partition in partitions])
    combinations, group_of_node = np.unique(codes, axis=1, return_inverse=True)
    group_of_node = group_of_node.ravel()
    sorted_by_group = nodes[np.argsort(group_of_node, kind="stable")]
    group_ends = np.cumsum(np.bincount(group_of_node))
    groups = np.split(sorted_by_group, group_ends[:-1])
    for combination, members in zip(combinations.T, groups, strict=True):
        labels = {}
        for grouping, partition, code in zip(by, partitions, combination, strict=True):
            labels[grouping] = partition.labels[code]
        yield labels, members


def _partition(columns: Columns, grouping: str) -> _Partition:
    hierarchy = columns.hierarchy
    grid = hierarchy.grid
    if grouping == "node":
        return _Partition(columns.names, np.arange(hierarchy.n_nodes))
    if grouping == "slot":  # A slot is counted within its order, from 1.
        order_of_slot = grid.order_of_slot()
        first_of_order = np.searchsorted(order_of_slot, order_of_slot)
        place_in_order = np.arange(grid.width) - first_of_order
        return _Partition(range(1, grid.width + 1), np.tile(place_in_order, grid.n_series))
    if grouping == "order":
        return _Partition(list(grid.order_slots), np.tile(grid.order_of_slot(), grid.n_series))
    if grouping == "series_level":
        return _by_series_level(hierarchy)
    return _by_level(hierarchy)


def _by_level(hierarchy: Hierarchy) -> _Partition:
    return _Partition(list(hierarchy.labels.levels), hierarchy.labels.level_of_node)


def _by_series_level(hierarchy: Hierarchy) -> _Partition:
    """Split by the level of each node's series, whatever its temporal order."""
    if isinstance(hierarchy, CrossTemporalHierarchy):
        names, level_of_series = _by_level(hierarchy.cross_sectional)
        return _Partition(names, np.repeat(level_of_series, hierarchy.grid.width))
    if hierarchy.grid.n_series == 1:
        return _Partition(["total"], np.zeros(hierarchy.n_nodes, dtype=np.intp))
    return _by_level(hierarchy)

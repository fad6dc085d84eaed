"""Lines tables up, and splits a score by level, order, horizon or node."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from reconcile._frames import read_table
from reconcile._messages import require_choice
from reconcile._typing import LevelWeights, Names, NodeKey, TableLike
from reconcile._validation import (
    Columns,
    on_dates_of,
    read_draws,
    read_horizon,
    require_hierarchy,
    require_same_rows,
)
from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy, unconstrained
from reconcile.linalg import Array

# Scores some rows and nodes.
GroupScore = Callable[[Any, Any], float]

_GROUPINGS = ("level", "series_level", "order", "slot", "horizon", "node")
_ALL = slice(None)
ROUNDING = 1e-14  # Values that differ by less than this share of their size are the same.


class Grouping(TypedDict, total=False):
    """The keyword arguments that every metric shares."""

    hierarchy: Hierarchy | None
    by: Names | None
    levels: LevelWeights | None
    horizon: ArrayLike | None


class Breakdown:
    """The actuals, and the groups to score them in."""

    def __init__(
        self,
        actual: TableLike,
        hierarchy: Hierarchy | None = None,
        by: Names | None = None,
        levels: LevelWeights | None = None,
        horizon: ArrayLike | None = None,
    ) -> None:
        self._by = [] if by is None else [by] if isinstance(by, str) else list(by)
        for grouping in self._by:
            require_choice("by", grouping, _GROUPINGS)
        if hierarchy is None and levels is None and set(self._by) <= {"horizon", "node"}:
            width = read_table(actual, "actual").values.shape[1]
            hierarchy = unconstrained(width)
        self.columns = Columns(require_hierarchy(hierarchy, "A score by level or order"))
        self._source, self.actual = actual, self.columns.learn(actual, "actual")
        self._horizon = read_horizon(horizon, len(self.actual))
        self._levels = [levels] if isinstance(levels, str) else levels

    def table(self, data: TableLike, what: str) -> Array:
        """Read a table that pairs with the actuals, row by row."""
        data = on_dates_of(self._source, data, what)
        values = self.columns.learn(data, what)
        require_same_rows(values, self.actual, data, self._source)
        return values

    def stack(self, data: TableLike, what: str) -> Array:
        """Read (draws, rows, nodes), whose last axis is in the order of the actuals' columns."""
        values = read_draws(data, self.actual.shape[1], what)
        require_same_rows(values[0], self.actual)
        positions = self.columns.match(self._source, "actual").positions
        return values if positions is None else values[..., positions]

    def mean(self, name: str, cells: Array) -> Any:
        """Return the mean of a score for each cell."""
        return self.result(name, lambda rows, nodes: mean_of(cells[:, nodes][rows]))

    def result(self, name: str, score: GroupScore, *, geometric: bool = False) -> Any:
        """Return one number, or a frame with a row for each group."""
        if not self._by:
            return self._weighted(score, _ALL, _ALL, geometric)
        records = [
            {**by_node, **by_row, name: self._weighted(score, rows, nodes, geometric)}
            for by_node, nodes in self._node_groups()
            for by_row, rows in self._row_groups()
        ]
        return pd.DataFrame(records, columns=[*self._by, name])

    def _level_nodes(self, level: NodeKey) -> Array:
        hierarchy = self.columns.hierarchy
        if isinstance(level, str) and level not in hierarchy.labels.levels:
            return self.columns.locate(level, "levels")
        return hierarchy.labels.levels[hierarchy.labels.level(level)]

    def selected(self) -> Array:
        if self._levels is None:
            return np.arange(self.columns.hierarchy.n_nodes)
        if not len(self._levels):
            raise ValueError("levels is empty. Name at least one, or leave it out.")
        return np.unique(np.concatenate([self._level_nodes(level) for level in self._levels]))

    def _weighted(
        self, score: GroupScore, rows: Array | slice, nodes: Array | slice, geometric: bool
    ) -> float:
        if self._levels is None:
            return score(rows, nodes)
        nodes = self.selected() if nodes is _ALL else nodes
        if not isinstance(self._levels, Mapping):
            return score(rows, nodes)
        weights = np.array(list(self._levels.values()), dtype=float)
        if not weights.min() >= 0 < weights.sum() < np.inf:
            raise ValueError("The weights in levels must be non-negative, and not all zero.")
        parts = [
            np.intersect1d(np.asarray(nodes), self._level_nodes(level)) for level in self._levels
        ]
        values = np.array([score(rows, part) if len(part) else np.nan for part in parts])
        weights[np.isnan(values)] = 0.0
        if not weights.any():
            return np.nan
        mean = np.nansum(weights * (np.log(values) if geometric else values)) / weights.sum()
        return float(np.exp(mean) if geometric else mean)

    def _row_groups(self) -> list[tuple[dict[str, Any], Any]]:
        if "horizon" not in self._by:
            return [({}, _ALL)]
        return [({"horizon": step}, self._horizon == step) for step in np.unique(self._horizon)]

    def _node_groups(self) -> Iterator[tuple[dict[str, Any], Array]]:
        selected, groupings = self.selected(), [name for name in self._by if name != "horizon"]
        if not groupings:
            yield {}, selected
            return
        labels, codes = zip(*map(self._labels, groupings), strict=True)
        keys, group = np.unique(np.array(codes)[:, selected], axis=1, return_inverse=True)
        order = np.argsort(group.ravel(), kind="stable")
        members = np.split(selected[order], np.cumsum(np.bincount(group.ravel()))[:-1])
        for key, nodes in zip(keys.T, members, strict=True):
            yield (
                {name: its[at] for name, its, at in zip(groupings, labels, key, strict=True)},
                nodes,
            )

    def _labels(self, grouping: str) -> tuple[Any, Array]:
        """Return the groups' labels, and each node's group."""
        hierarchy = self.columns.hierarchy
        if grouping == "node":
            return self.columns.names, np.arange(hierarchy.n_nodes)
        if grouping == "slot":
            orders = hierarchy.grid.order_of_slot()
            slots = np.arange(len(orders)) - np.searchsorted(orders, orders)
            return range(1, len(orders) + 1), np.tile(slots, hierarchy.grid.n_series)
        if grouping == "order":
            return list(hierarchy.grid.order_slots), np.tile(
                hierarchy.grid.order_of_slot(), hierarchy.grid.n_series
            )
        if grouping == "series_level" and isinstance(hierarchy, CrossTemporalHierarchy):
            series = hierarchy.cross_sectional
            return list(series.labels.levels), np.repeat(
                series.labels.level_of_node, hierarchy.grid.width
            )
        if grouping == "series_level" and hierarchy.grid.n_series == 1:
            return ["total"], np.zeros(hierarchy.n_nodes, dtype=np.intp)
        return list(hierarchy.labels.levels), hierarchy.labels.level_of_node


def mean_of(values: Array) -> float:
    """Return the mean of the values that are not NaN, or NaN."""
    present = values[~np.isnan(values)]
    return float(present.mean()) if present.size else np.nan


def column_means(values: Array) -> Array:
    """Return each column's mean over the values that are not NaN, or NaN."""
    return ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))


def ratio(numerator: Any, denominator: Any) -> Array:
    """Divide, and give NaN where the denominator is zero."""
    return np.divide(numerator, np.where(np.not_equal(denominator, 0), denominator, np.nan))

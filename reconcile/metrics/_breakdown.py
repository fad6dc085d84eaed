"""Lines tables up, and splits a score by level, order, horizon or node."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypedDict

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
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array
from reconcile.metrics._arithmetic import mean_of
from reconcile.metrics._node_groups import node_groups

Selection: TypeAlias = Array | slice  # An index into the rows, or into the nodes.
GroupScore: TypeAlias = Callable[[Selection, Selection], float]  # Scores some rows and nodes.

_GROUPINGS = ("level", "series_level", "order", "slot", "horizon", "node")
_GROUPINGS_WITHOUT_HIERARCHY = {"horizon", "node"}
_ALL = slice(None)  # Unlike an array of all positions, it selects without a copy.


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
        for node_labels, nodes in node_groups(self.columns, node_groupings, self.selected()):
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

"""The columns of a `RatioReconciler`: n numerators, then n denominators, then n ratios."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from reconcile._frames import Table, read_table, repeated
from reconcile._messages import counted
from reconcile._typing import TableLike
from reconcile._validation import Columns
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
    hierarchy_from_parts,
    unconstrained,
)
from reconcile.linalg import Array, Constraints

MEASURES = ("numerator", "denominator", "ratio")


def sums_of_measures(series: Hierarchy, n_free: int = 0) -> Constraints:
    """Return the sums of the numerators and of the denominators, and then `n_free` other nodes."""
    sums = series.constraints
    blocks = [sums.aggregation, sums.aggregation, sparse.csr_array((0, n_free))]
    bottom = [sums.bottom, sums.n_nodes + sums.bottom, 2 * sums.n_nodes + np.arange(n_free)]
    return Constraints(sparse.csr_array(sparse.block_diag(blocks)), np.concatenate(bottom))


def stacked_hierarchy(series: Hierarchy) -> CrossSectionalHierarchy:
    """Return the hierarchy of all columns, with names and levels such as "ratio: total"."""
    names: list[str] = []
    levels = {}
    for position, measure in enumerate(MEASURES):
        names.extend(f"{measure}: {name}" for name in series.names)
        for level, nodes in series.labels.levels.items():
            levels[f"{measure}: {level}"] = nodes + position * series.n_nodes
    return hierarchy_from_parts(sums_of_measures(series, series.n_nodes), names, levels)


class MeasureColumns(Columns):
    """Reads tables of the three measures of a hierarchy.

    Attributes
    ----------
    series : Hierarchy
        That of one measure.
    """

    def __init__(self, series: Hierarchy) -> None:
        super().__init__(stacked_hierarchy(series))
        self.series = series

    def with_slots(self) -> Columns:
        """Return the same columns as series by slots, so that a covariance can pool the slots."""
        series = self.series
        if isinstance(series, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(stacked_hierarchy(unconstrained(1)), series))
        if isinstance(series, CrossTemporalHierarchy):
            across = stacked_hierarchy(series.cross_sectional)
            return Columns(CrossTemporalHierarchy(across, series.temporal))
        return self

    def match(self, data: TableLike, what: str) -> Table:
        """Match a frame by the labels that `fit` saw, or else by the names in its labels."""
        table = read_table(data, what)
        self._require_width(table, what)
        if table.labels is None:
            return table
        if self._learnt is not None:
            return table.matched(self._learnt, what)
        positions = self._positions(table.labels)
        if positions is None or np.array_equal(positions, np.arange(len(positions))):
            return table
        return table.reordered(positions)

    def _keep_labels(self, labels: list[str], what: str, *, are_reordered: bool) -> None:
        self.fit_labels = labels
        self._was_reordered = are_reordered
        if repeated(labels):
            return
        positions = self._positions(labels)
        self._learnt = labels
        if positions is not None:
            self._learnt = [labels[position] for position in positions]

    def _positions(self, labels: list[str]) -> Array | None:
        """Return where each column is among a frame's, or None if its labels do not say."""
        position_of = {label: position for position, label in enumerate(labels)}
        if all(name in position_of for name in self.hierarchy.names):
            return np.array([position_of[name] for name in self.hierarchy.names])
        if not self.series.labels.is_named:
            return None
        names = self.series.names
        positions: list[int] = []
        for _ in MEASURES:
            found = _next_measure(labels, set(positions), names)
            if found is None:
                return None
            positions.extend(found)
        return np.array(positions)

    def _require_width(self, table: Table, what: str) -> None:
        n_rows, n_columns = table.values.shape
        n_nodes = self.series.n_nodes
        if n_columns == 3 * n_nodes:
            return
        advice = "Pass the numerators, then the denominators, then the ratios, side by side."
        if n_rows == 3 * n_nodes:
            advice = f"Rows are samples: pass {what}.T."
        raise ValueError(
            f"{what} has {counted(n_columns, 'column')}, but three measures of "
            f"{counted(n_nodes, 'node')} need {3 * n_nodes:,}. {advice}"
        )


def _next_measure(labels: list[str], taken: set[int], names: Sequence[str]) -> list[int] | None:
    """Return the columns of the first measure that is not `taken` yet, in the order of `names`.

    Its labels are the names, each with the same text around it: "cost_A" and "cost_B", say.
    """
    first_free: dict[str, int] = {}
    for position, label in enumerate(labels):
        if position not in taken:
            first_free.setdefault(label, position)
    first_label = next(iter(first_free))
    for name in names:
        start = first_label.find(name)
        while start >= 0:
            before = first_label[:start]
            after = first_label[start + len(name) :]
            if all(f"{before}{other}{after}" in first_free for other in names):
                return [first_free[f"{before}{other}{after}"] for other in names]
            start = first_label.find(name, start + 1)
    return None

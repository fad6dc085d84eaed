"""Each row of a table beside the sum of its parts, for `check`, the report and the file readers."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from reconcile._engine import Grid, Windows, cut_into_windows, learn_clock
from reconcile._reading import Rows, Schema
from reconcile.cli._options import DEFAULT_TOLERANCE
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, map_rows


class Sums(NamedTuple):
    """One column's values in the rows of a grid. Each array has shape (rows of the grid,).

    Attributes
    ----------
    value : array
    summed : array
        The sum of the row's parts, or NaN if one is missing.
    size : array
        The sum of the parts' absolute values.
    is_sum : mask
        Whether the row has parts.
    """

    value: Array
    summed: Array
    size: Array
    is_sum: Array

    @staticmethod
    def of(grid: Grid, hierarchy: Hierarchy, column: Array, is_zero: Array | None = None) -> "Sums":
        """Sum up a column of the whole table. `is_zero` marks the grid's cells that count as 0."""
        constraints = hierarchy.constraints
        values = grid.still_to_come(column)
        if is_zero is not None:
            values = np.where(is_zero, 0.0, values)
        summed = map_rows(constraints.sum_up, values)
        size = map_rows(constraints.sum_up, np.abs(values))
        is_sum = np.isin(grid.cell % hierarchy.n_nodes, constraints.upper)
        return Sums(grid.whole(values), grid.whole(summed), grid.long(size), is_sum)

    @property
    def gap(self) -> Array:
        """By how much each value exceeds the sum of its parts."""
        return self.value - self.summed

    @property
    def is_checked(self) -> Array:
        """Marks the sums that have a value, and all their parts."""
        return self.is_sum & ~np.isnan(self.gap)

    def is_off(self, tolerance: float = DEFAULT_TOLERANCE) -> Array:
        """Mark the sums whose gap is more than a share of their parts' size."""
        return np.abs(self.gap) > tolerance * self.size


def windows_of(schema: Schema, rows: Rows) -> Iterator[tuple[Hashable, Windows]]:
    """Yield the windows of each shape in each group, after the group's key. Nothing is fitted."""
    for key, group_rows in rows.by_group():
        hierarchy = schema.hierarchy(group_rows)
        clock = learn_clock(schema, group_rows, None)
        nodes = schema.nodes(group_rows.keys, hierarchy)[group_rows.series]
        for windows in cut_into_windows(group_rows, nodes, hierarchy, clock):
            yield key, windows

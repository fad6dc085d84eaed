"""Each row of a table beside the sum of its parts."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile.cli._options import Reading
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, map_rows
from reconcile.tables import Grid, Group, TableReconciler, as_frame, split_groups


class Sums(NamedTuple):
    """For the rows of a grid. `size` is the sum of the parts' sizes."""

    value: Array
    summed: Array
    size: Array
    is_sum: Array

    @staticmethod
    def of(grid: Grid, hierarchy: Hierarchy, column: Array, zero: Array | None = None) -> "Sums":
        """`zero` marks the cells that have no row, and count as zero."""
        sums, known = hierarchy.constraints, 0.0 if grid.known is None else grid.known
        wide = grid.wide(column) - known
        wide = wide if zero is None else np.where(zero, 0.0, wide)
        summed, size = (map_rows(sums.sum_up, one) for one in (wide, np.abs(wide)))
        is_sum = np.isin(grid.cell % hierarchy.n_nodes, sums.upper)
        return Sums(grid.long(wide + known), grid.long(summed + known), grid.long(size), is_sum)

    @property
    def gap(self) -> Array:
        return self.value - self.summed

    @property
    def is_checked(self) -> Array:
        return self.is_sum & ~np.isnan(self.gap)

    def is_off(self, tolerance: float = 1e-6) -> Array:
        return np.abs(self.gap) > tolerance * self.size


def placed(table: pd.DataFrame, reading: Reading) -> Iterator[tuple[Hashable, Grid, Hierarchy]]:
    """Yield each group's key, and each grid of its rows with what must add up there."""
    layout = TableReconciler(**reading.table_settings()).layout_for(list(table.columns))
    frame = as_frame(table)
    for key, rows in split_groups(frame, reading.by or [], layout.read(frame)):
        for grid, hierarchy in Group(layout, rows, None, {}).placed(rows):
            yield key, grid, hierarchy

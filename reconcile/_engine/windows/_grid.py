"""Where each row of a table lies in an array of shape (windows, nodes)."""

from typing import NamedTuple

import numpy as np

from reconcile._reading import Rows
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array


class Grid(NamedTuple):
    """Maps a table's rows to the cells of an array, and back.

    Attributes
    ----------
    rows : Rows
    cell : int array of shape (rows,)
        Each row's place in the flattened array. −1 leaves a row out.
    shape : (windows, nodes)
    horizon : int array of shape (windows,)
        How many steps ahead each window is.
    known : array of `shape`, or None
        The part of each cell that has happened already, if some period has begun.
    """

    rows: Rows
    cell: Array
    shape: tuple[int, int]
    horizon: Array
    known: Array | None = None

    def wide(self, column: Array) -> Array:
        """Return a column of the whole table as an array, with NaN in cells that have no row."""
        with_spare_cell = np.full(self.shape[0] * self.shape[1] + 1, np.nan)
        with_spare_cell[self.cell] = column[self.rows.position]
        return with_spare_cell[:-1].reshape(self.shape)

    def long(self, values: Array) -> Array:
        """Return an array's value for each of `rows`."""
        return values.ravel()[self.cell]

    def still_to_come(self, column: Array) -> Array:
        """Like `wide`, less the known part."""
        if self.known is None:
            return self.wide(column)
        return self.wide(column) - self.known

    def whole(self, values: Array) -> Array:
        """Like `long`, plus the known part."""
        if self.known is None:
            return self.long(values)
        return self.long(values + self.known)


class Slots(NamedTuple):
    """The periods in one shape of window on a calendar.

    Attributes
    ----------
    grains : array of shape (slots,)
        The label of each one's grain, coarsest first.
    sizes : array of shape (slots,)
        Each one's length, in periods of the finest grain.
    remaining : array of shape (windows, slots)
        The share of each that is still to come.
    grain_lengths : dict
        The mean length of each grain among all the forecasts.
    """

    grains: Array
    sizes: Array
    remaining: Array
    grain_lengths: dict[str, float]


class Windows(NamedTuple):
    """All the windows of one shape.

    `grid` has a row for each, and `hierarchy` is what adds up within one. `slots` is None if that
    is the hierarchy of the history too, as for dates or fixed cycles.
    """

    grid: Grid
    hierarchy: Hierarchy
    slots: Slots | None = None

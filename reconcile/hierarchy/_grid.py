"""Every hierarchy is a grid of series by temporal slots, which lets a method be written once."""

from typing import NamedTuple

import numpy as np

from reconcile.linalg import Array


class NodeGrid(NamedTuple):
    """Says which series, and which period of a cycle, each of a hierarchy's nodes stands for.

    A slot is one period of a cycle, such as a year's first half. Its order is the number of finest
    periods in it. The node of a series in a slot has the position `series * width + slot`.

    Each hierarchy has a `NodeGrid` as its `grid`. A cross-sectional hierarchy has one slot, and a
    temporal hierarchy has one series.

    Parameters
    ----------
    n_series : int
        The number of series, sums included.
    order_slots : dict of int to slice
        The positions of each order's slots within one series, with the coarsest order first.

    Attributes
    ----------
    width : int
        The number of slots of each series.
    period : int
        The number of slots at the finest order.

    Examples
    --------
    >>> from reconcile import TemporalHierarchy
    >>> grid = TemporalHierarchy(4).grid
    >>> grid.n_series, grid.width, grid.period
    (1, 7, 4)
    >>> grid.order_slots[2]
    slice(1, 3, None)
    """

    n_series: int
    order_slots: dict[int, slice]

    @property
    def width(self) -> int:
        """The number of slots of each series, which is 1 without a temporal side."""
        return self.order_slots[1].stop

    @property
    def period(self) -> int:
        """The number of slots at the finest order."""
        return self.width - self.order_slots[1].start

    def order_of_slot(self) -> Array:
        """Return, for each slot, the number of its order, counted from the coarsest."""
        sizes = [slots.stop - slots.start for slots in self.order_slots.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def by_order(self, rows: Array, order: int) -> Array:
        """Return one order of a (cycles, nodes) table as (periods, series), in time order."""
        grid = rows.reshape(len(rows), self.n_series, self.width)
        return grid[:, :, self.order_slots[order]].swapaxes(1, 2).reshape(-1, self.n_series)

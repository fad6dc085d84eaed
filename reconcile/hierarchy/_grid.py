"""Every hierarchy is a grid of series by temporal slots, which lets a method be written once."""

from typing import NamedTuple

import numpy as np

from reconcile.linalg import Array


class NodeGrid(NamedTuple):
    """How a hierarchy's nodes are laid out: node `series * width + slot` is a slot of a series.

    Each hierarchy has one, as its `grid`. A cross-sectional hierarchy has one slot, and a temporal
    hierarchy has one series.

    Attributes
    ----------
    n_series : int
    order_slots : dict
        The slice of slots of each temporal order, coarsest first.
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

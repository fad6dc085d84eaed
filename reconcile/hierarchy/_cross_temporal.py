"""Series that add up both across each other and along time."""

from typing import Any, Self

import numpy as np

from reconcile._typing import TableLike
from reconcile.hierarchy._base import join_columns
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._cycles import CyclicHierarchy
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._labels import CrossedLabels
from reconcile.hierarchy._temporal import TemporalHierarchy, read_one_series
from reconcile.linalg import Array, KroneckerConstraints


class CrossTemporalHierarchy(CyclicHierarchy):
    """Every series of a cross-sectional hierarchy, at every order of a temporal one.

    Forecasts then add up both across series and along time. Arrays of data have shape (cycles,
    nodes). A node is one series in one slot, which is one period of the cycle. All slots of the
    first series come first, then all slots of the second series, and so on.

    Parameters
    ----------
    cross_sectional : CrossSectionalHierarchy
        The series, and how they add up.
    temporal : TemporalHierarchy
        The slots of each series, and how they add up.

    Attributes
    ----------
    period : int
        The number of finest periods in a cycle.
    orders : tuple of int
        The number of finest periods in a slot of each order, coarsest first.
    n_nodes : int
        The number of series times the number of slots.
    n_bottom : int
        The number of bottom series times `period`. `Hierarchy` lists the other attributes.

    Examples
    --------
    T is A + B, and each series has a year and its two halves. The halves of A and B give the rest.

    >>> series = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> hierarchy = CrossTemporalHierarchy(series, TemporalHierarchy(2))
    >>> hierarchy.names[:4]
    ('T@k2_1', 'T@k1_1', 'T@k1_2', 'A@k2_1')
    >>> hierarchy.aggregate([1, 2, 10, 20])
    array([33., 11., 22.,  3.,  1.,  2., 30., 10., 20.])
    """

    def __init__(
        self, cross_sectional: CrossSectionalHierarchy, temporal: TemporalHierarchy
    ) -> None:
        if not (
            isinstance(cross_sectional, CrossSectionalHierarchy)
            and isinstance(temporal, TemporalHierarchy)
        ):
            raise TypeError(
                "CrossTemporalHierarchy takes a CrossSectionalHierarchy, then a TemporalHierarchy; "
                f"got {type(cross_sectional).__name__} and {type(temporal).__name__}."
            )
        self._series = cross_sectional
        self._time = temporal
        self._grid = NodeGrid(cross_sectional.n_nodes, temporal.grid.order_slots)
        self._constraints = KroneckerConstraints(cross_sectional.constraints, temporal.constraints)
        self._labels = CrossedLabels(self._constraints, cross_sectional.labels, temporal.labels)

    @property
    def cross_sectional(self) -> CrossSectionalHierarchy:
        """The hierarchy across series."""
        return self._series

    @property
    def temporal(self) -> TemporalHierarchy:
        """The hierarchy along time."""
        return self._time

    def __repr__(self) -> str:
        return (
            f"CrossTemporalHierarchy({self.n_nodes:,} nodes, {self.n_bottom:,} bottom; "
            f"{self.grid.n_series:,} series, period {self.period}, orders {self.orders})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"cross_sectional": self._series, "temporal": self._time}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CrossTemporalHierarchy.__init__(self, **state)

    def _details(self) -> dict[str, Any]:
        n_series = self.grid.n_series
        series_of_node = np.repeat(np.arange(n_series), self.grid.width)
        slots = self._time.node_table()
        columns = {
            "series": np.array(self._series.names, dtype=object)[series_of_node],
            "order": np.tile(slots["order"], n_series),
            "slot": np.tile(slots["slot"], n_series),
        }
        keys = self._series.labels.keys
        if keys is None:
            return columns
        return join_columns(columns, keys.take(series_of_node).to_columns())

    def _equals(self, other: Self) -> bool:
        return self._time == other.temporal and self._series == other.cross_sectional

    def _read_series(self, data: TableLike, what: str) -> Array:
        if self.grid.n_series == 1:
            return read_one_series(data, what)
        return self._series.labels.read(data, what).values

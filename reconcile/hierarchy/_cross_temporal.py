"""Series that add up both across each other and along time, in cycles or on a calendar."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from reconcile._typing import TableLike
from reconcile.hierarchy._base import Hierarchy, NodeGrid, join_columns
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._labels import CrossedLabels, Labels
from reconcile.hierarchy._temporal import CyclicHierarchy, TemporalHierarchy, read_one_series
from reconcile.linalg import Array, Constraints, KroneckerConstraints, Sparse, row_dependencies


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


def tilings(start: Array, stop: Array, preferred: Array) -> Constraints:
    """Return what must add up among spans of time. Span i runs from `start[i]` up to `stop[i]`.

    `preferred` lists the spans' positions. Each in turn becomes a bottom node, unless it follows
    from the earlier ones. Weeks and months that cover the same quarter have a sum too, though
    neither tiles the other.
    """
    is_bottom, _, weights = row_dependencies(_covered_pieces(start, stop), preferred)
    aggregation = weights[~is_bottom][:, is_bottom]
    aggregation.eliminate_zeros()
    return Constraints(aggregation, np.flatnonzero(is_bottom))


def _covered_pieces(start: Array, stop: Array) -> Sparse:
    """Cut time at every start and stop. Return a (spans, pieces) matrix of what each covers."""
    edges = np.union1d(start, stop)
    first_piece = np.searchsorted(edges, start)
    n_pieces = np.searchsorted(edges, stop) - first_piece
    row_starts = np.append(0, np.cumsum(n_pieces))
    pieces = np.arange(row_starts[-1]) + np.repeat(first_piece - row_starts[:-1], n_pieces)
    return sparse.csr_array((np.ones(len(pieces)), pieces, row_starts))


class SpanHierarchy(Hierarchy):
    """Every series over the same spans of time. Tables on a calendar make it, and never store it.

    Its grid has grains in place of orders. They are numbered from 1, which is the finest.

    Parameters
    ----------
    series : CrossSectionalHierarchy
    time : Constraints
        What must add up among the spans, from `tilings`.
    grains : array of shape (spans,)
        Each span's grain, such as "month". Those of a grain are adjacent, and the coarsest first.
    """

    def __init__(self, series: CrossSectionalHierarchy, time: Constraints, grains: Array) -> None:
        self._series = series
        self._grains = grains
        slots_by_grain = {grain: np.flatnonzero(grains == grain) for grain in dict.fromkeys(grains)}
        order_slots = {}
        slot_names = []
        for rank, (grain, slots) in enumerate(slots_by_grain.items()):
            order_slots[len(slots_by_grain) - rank] = slice(slots[0], slots[-1] + 1)
            slot_names += [f"{grain}_{number}" for number in range(1, len(slots) + 1)]

        self._grid = NodeGrid(series.n_nodes, order_slots)
        self._constraints = KroneckerConstraints(series.constraints, time)
        time_labels = Labels(time, lambda: slot_names, lambda: slots_by_grain)
        self._labels = CrossedLabels(self._constraints, series.labels, time_labels)

    def _details(self) -> dict[str, Any]:
        return {"grain": np.tile(self._grains, self._series.n_nodes)}

    def _equals(self, other: Self) -> bool:
        return False

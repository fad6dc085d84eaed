"""Series crossed with spans of time that need not repeat, such as days, weeks and months."""

from typing import Any, Self

import numpy as np
from scipy import sparse

from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._labels import CrossedLabels, Labels
from reconcile.linalg import Array, Constraints, KroneckerConstraints, Sparse, row_dependencies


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

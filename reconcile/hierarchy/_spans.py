"""Series crossed with spans of time that need not repeat, such as days, weeks and months."""

from typing import Any

import numpy as np
from scipy import sparse

from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._labels import CrossedLabels, Labels
from reconcile.linalg import Array, Constraints, KroneckerConstraints, row_dependencies


def tilings(start: Array, stop: Array, preferred: Array) -> Constraints:
    """Return the sums among spans, with those early in `preferred` at the bottom.

    Weeks and months that cover the same quarter have a sum too, though neither tiles the other.
    """
    edges = np.union1d(start, stop)
    first, last = np.searchsorted(edges, start), np.searchsorted(edges, stop)
    counts = last - first
    pieces = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
    covers = sparse.csr_array((np.ones(len(pieces)), pieces, np.append(0, np.cumsum(counts))))
    is_bottom, _, weights = row_dependencies(covers, preferred)
    sums = weights[~is_bottom][:, is_bottom]
    sums.eliminate_zeros()
    return Constraints(sums, np.flatnonzero(is_bottom))


class SpanHierarchy(Hierarchy):
    """Every series over the same spans. `grains` labels those, in runs from the coarsest.

    The keys of its grid count the grains from the finest, in place of orders.
    """

    def __init__(self, series: CrossSectionalHierarchy, time: Constraints, grains: Array) -> None:
        self._series, self._grains = series, grains
        runs = {label: np.flatnonzero(grains == label) for label in dict.fromkeys(grains)}
        slots = {len(runs) - at: slice(run[0], run[-1] + 1) for at, run in enumerate(runs.values())}
        names = [f"{label}_{at}" for label, run in runs.items() for at in range(1, len(run) + 1)]
        self._grid = NodeGrid(series.n_nodes, slots)
        self._constraints = KroneckerConstraints(series.constraints, time)
        self._labels = CrossedLabels(
            self._constraints, series.labels, Labels(time, lambda: names, lambda: runs)
        )

    def _details(self) -> dict[str, Any]:
        return {"grain": np.tile(self._grains, self._series.n_nodes)}

    def _equals(self, other: Any) -> bool:
        return False

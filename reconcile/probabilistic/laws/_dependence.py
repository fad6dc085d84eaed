"""Ties the laws of the bottom nodes together, as their held-out errors go together."""

from collections.abc import Callable

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, reciprocal, row_squares
from reconcile.probabilistic.errors._error_table import ErrorTable
from reconcile.probabilistic.laws._marginals import CELLS, Scores

_SHARED = (0.1, 0.25, 0.6, 1.5)  # Weights to try on what a node has in common with its sums.
_CLOSE = 0.04  # In the log of a variance.
_TRIAL_VALUES = 2_000_000
_NODES_AT_ONCE = 256  # Their draws fit the cache.


class Copula:
    """Ties the bottom nodes' laws together."""

    def __init__(self, table: ErrorTable, hierarchy: Hierarchy, scores: Scores) -> None:
        self.table, self.scores, self._sums = table, scores, hierarchy.constraints
        self._level = hierarchy.labels.level_of_node[self._sums.upper]
        errors = np.zeros((hierarchy.n_nodes, scores.size))
        errors[:, : len(table.whole)] = table.whole.T
        errors *= reciprocal(np.sqrt(row_squares(errors)))[:, None]
        self._own = _unit_rows(errors[self._sums.bottom]).astype(np.float32)
        errors[self._sums.bottom] = 0.0
        self._shared = _unit_rows(self._sums.onto_bottom(errors)[self._sums.bottom]).astype(
            np.float32
        )

    def draw(
        self,
        values: Array,
        is_rounded: Mask,
        deviations: Array,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return (nodes, draws), from each bottom node's table of values."""
        sums, trial = self._sums, int(np.clip(_TRIAL_VALUES / len(values), 100, 1000))
        directions = self.scores.directions(trial, rng)
        # A sum with a fixed part, or with a forecast of zero, cannot vary as its errors did.
        is_drawn = sums.aggregation @ values[:, -1] > 0
        is_drawn &= sums.aggregation @ (deviations != self.table.deviations[sums.bottom]) == 0
        wanted = np.bincount(self._level, self.table.deviations[sums.upper] ** 2 * is_drawn)

        def excess(weight: float) -> float:
            drawn = (sums.aggregation @ self._bottom(values, weight, directions)).var(axis=1)
            ratios = np.bincount(self._level, drawn * is_drawn)[wanted > 0] / wanted[wanted > 0]
            return float(np.log(np.maximum(ratios, 1e-6)).mean())

        bottom = self._bottom(
            values, _root(excess) if wanted.any() else 0.0, self.scores.directions(count, rng)
        )
        bottom[is_rounded] = np.floor(bottom[is_rounded] + rng.random(bottom[is_rounded].shape))
        return sums.complete(bottom)

    def _bottom(self, values: Array, weight: float, directions: Array) -> Array:
        loadings = _unit_rows(self._own + np.float32(weight) * self._shared).astype(np.float32)
        drawn = np.empty((len(values), directions.shape[1]))
        for start in range(0, len(values), _NODES_AT_ONCE):
            part = slice(start, start + _NODES_AT_ONCE)
            cells = self.scores.cells(loadings[part] @ directions)
            cells += CELLS * np.arange(len(cells), dtype=np.int32)[:, None]
            np.take(values[part], cells, out=drawn[part], mode="clip")
        return drawn


def _root(excess: Callable[[float], float]) -> float:
    """Step away from no extra weight until the sums vary enough, and interpolate."""
    weight, before = 0.0, excess(0.0)
    if before > -_CLOSE:
        return weight
    for larger in _SHARED:
        if (after := excess(larger)) >= 0:
            return weight + (larger - weight) * before / (before - after)
        if after <= before:
            break
        weight, before = larger, after
    return weight


def _unit_rows(rows: Array) -> Array:
    """A node that never erred gets a direction too, since its law may have a spread."""
    lengths = np.sqrt(row_squares(rows))
    if (is_still := lengths == 0).any():
        rows = rows.copy()
        rows[is_still] = np.random.default_rng(0).standard_normal(rows[is_still].shape)
        lengths = np.sqrt(row_squares(rows))
    return rows / lengths[:, None]

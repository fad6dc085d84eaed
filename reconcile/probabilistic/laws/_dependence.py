"""Ties the laws of the bottom nodes together, as their held-out errors go together."""

from collections.abc import Callable
from functools import partial

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, reciprocal, row_squares
from reconcile.probabilistic.errors._error_table import ErrorTable
from reconcile.probabilistic.laws._marginals import CELLS, cells_of
from reconcile.probabilistic.laws._sphere import ALWAYS_KEPT, Sphere, memory_for_points

# The weights to try, in turn, on what a node has in common with its sums. Each costs a trial, so
# they are few, and the answer is interpolated between them.
_SHARED_WEIGHTS = (0.1, 0.25, 0.6, 1.5)
# Sums whose log variance falls short by less than this, 2% of a deviation, vary enough.
_CLOSE_ENOUGH = 0.04
_SMALLEST_RATIO = 1e-6  # It keeps the logarithm finite for a level whose draws do not vary.
# A trial draws about so many values, to bound its cost, but no fewer draws than a variance needs.
_TRIAL_VALUES = 2_000_000
_FEWEST_TRIAL_DRAWS = 100
_NODES_AT_ONCE = 256  # Their draws fit the cache.

# The peaks of memory, in copies. tests/probabilistic/test_memory.py checks them.
_COPIES_OF_ERRORS = 6
_COPIES_OF_TABLES = 7


class Copula:
    """Draws the bottom nodes together, and sums them up.

    Each bottom node has a unit vector u, with an entry for each past row. A draw takes one point z
    of the `sphere` for all nodes, and looks each score u·z up in that node's law. So two nodes'
    scores have the correlation of their vectors.

    The vector is that of the node's own errors, plus a weight times that of its sums' errors.
    Skewed laws lose some of the correlation that their scores have. The weight makes up for that:
    it is raised from zero until the sums vary as much as their own errors did.

    `CopulaReconciler` makes one for each `table` of errors.
    """

    def __init__(self, table: ErrorTable, hierarchy: Hierarchy, sphere: Sphere) -> None:
        self.table = table
        self._sphere = sphere
        self._constraints = hierarchy.constraints
        self._level_of_sum = hierarchy.labels.level_of_node[self._constraints.upper]

        bottom = self._constraints.bottom
        errors = np.zeros((hierarchy.n_nodes, sphere.size))
        errors[:, : len(table.whole)] = table.whole.T
        errors *= reciprocal(np.sqrt(row_squares(errors)))[:, None]
        # Both have shape (bottom, size).
        self._own_vectors = unit_rows(errors[bottom])
        errors[bottom] = 0.0
        self._shared_vectors = unit_rows(self._constraints.onto_bottom(errors)[bottom])

    def draw(
        self,
        laws: Array,
        needs_rounding: Mask,
        deviations: Array,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return draws that add up, of shape (nodes, count).

        `laws` has the bottom nodes' tables, of shape (bottom, cells). `deviations` has the laws'
        deviations, which are 0 for fixed nodes. It and `needs_rounding` have shape (bottom,).
        """
        weight = self._shared_weight(laws, deviations, rng)
        look_up = partial(look_up_scores, laws, self._vectors(weight))
        bottom = self._sphere.map_points(look_up, len(laws), count, rng)
        _round_at_random(bottom, needs_rounding, rng)
        return self._constraints.complete(bottom)

    def _vectors(self, weight: float) -> Array:
        """Return the bottom nodes' unit vectors, of shape (bottom, size)."""
        return unit_rows(self._own_vectors + np.float32(weight) * self._shared_vectors)

    def _shared_weight(self, laws: Array, deviations: Array, rng: np.random.Generator) -> float:
        """Find by trial draws the weight at which the sums vary as their errors did."""
        points = self._sphere.points(_n_trial_draws(len(laws)), rng)
        aggregation = self._constraints.aggregation
        # A sum with a fixed part, or with a forecast of zero, cannot vary as its errors did.
        is_fixed = deviations != self.table.deviations[self._constraints.bottom]
        can_vary = (aggregation @ laws[:, -1] > 0) & (aggregation @ is_fixed == 0)
        error_variances = self.table.deviations[self._constraints.upper] ** 2
        wanted_by_level = np.bincount(self._level_of_sum, error_variances * can_vary)
        is_tested = wanted_by_level > 0
        if not is_tested.any():
            return 0.0

        def log_variance_ratio(weight: float) -> float:
            sums = aggregation @ look_up_scores(laws, self._vectors(weight), points)
            drawn_by_level = np.bincount(self._level_of_sum, sums.var(axis=1) * can_vary)
            ratios = drawn_by_level[is_tested] / wanted_by_level[is_tested]
            return float(np.log(np.maximum(ratios, _SMALLEST_RATIO)).mean())

        return _weight_at_zero(log_variance_ratio)


def memory_for_row(hierarchy: Hierarchy, size: int, count: int) -> int:
    """Return the memory, in floats, that `count` draws of one row take on a sphere of `size`."""
    n_nodes = hierarchy.n_nodes
    n_bottom = hierarchy.n_bottom
    n_trial_draws = _n_trial_draws(n_bottom)
    for_laws = _COPIES_OF_ERRORS * n_nodes * size + _COPIES_OF_TABLES * n_bottom * CELLS
    for_points = memory_for_points(size, n_trial_draws) + memory_for_points(size, count)
    # Rounding holds the bottom draws three times. Summing holds them beside all nodes, and the
    # sums once more.
    per_draw = max(3 * n_bottom, 2 * n_nodes) + 1
    return for_laws + for_points + per_draw * max(count, n_trial_draws)


def _n_trial_draws(n_bottom: int) -> int:
    return int(np.clip(_TRIAL_VALUES / n_bottom, _FEWEST_TRIAL_DRAWS, ALWAYS_KEPT))


def look_up_scores(laws: Array, vectors: Array, points: Array) -> Array:
    """Return the (bottom, draws) values of the laws, at the scores `vectors @ points`."""
    n_cells = laws.shape[1]
    drawn = np.empty((len(laws), points.shape[1]))
    for start in range(0, len(laws), _NODES_AT_ONCE):
        nodes = slice(start, start + _NODES_AT_ONCE)
        cells = cells_of(vectors[nodes] @ points, n_cells)
        # `take` reads the nodes' tables as one flat array.
        cells += n_cells * np.arange(len(cells), dtype=np.int32)[:, None]
        np.take(laws[nodes], cells, out=drawn[nodes], mode="clip")
    return drawn


def _round_at_random(draws: Array, nodes: Mask, rng: np.random.Generator) -> None:
    """Round some rows of (bottom, draws) in place, up or down with chances that keep the mean."""
    shifted = draws[nodes]
    shifted += rng.random(shifted.shape)
    draws[nodes] = np.floor(shifted, out=shifted)


def _weight_at_zero(log_variance_ratio: Callable[[float], float]) -> float:
    """Raise the weight from zero until the sums vary enough, and interpolate.

    If a larger weight does not help, or none is enough, return the best that was tried.
    """
    weight = 0.0
    ratio = log_variance_ratio(weight)
    if ratio > -_CLOSE_ENOUGH:
        return weight
    for next_weight in _SHARED_WEIGHTS:
        next_ratio = log_variance_ratio(next_weight)
        if next_ratio >= 0:
            return weight + (next_weight - weight) * ratio / (ratio - next_ratio)
        if next_ratio <= ratio:
            break
        weight = next_weight
        ratio = next_ratio
    return weight


def unit_rows(rows: Array) -> Array:
    """Scale each row to a length of 1, as float32.

    A row of zeros gets a random direction: a node that never erred may still have a law that
    varies.
    """
    lengths = np.sqrt(row_squares(rows))
    is_zero = lengths == 0
    if is_zero.any():
        rows = rows.copy()
        rows[is_zero] = np.random.default_rng(0).standard_normal(rows[is_zero].shape)
        lengths = np.sqrt(row_squares(rows))
    return (rows / lengths[:, None]).astype(np.float32)

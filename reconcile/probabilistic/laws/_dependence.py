"""Ties the laws of the bottom nodes together, through random points on a sphere."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Mask, chunks, reciprocal, row_squares
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic.laws._marginals import CELLS, cells_of

# Up to this many coordinates, or 512 MB, points are kept. More are made again for each use, which
# takes about twice as long. Both ways give the same points.
_MOST_KEPT = 2**27
_ALWAYS_KEPT = 1000  # So many points are kept, in however many dimensions.
_EVENING_ROUNDS = 2  # Evening points out takes them off the sphere, so the two take turns.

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


class Sphere:
    """Draws points z that are uniform on the sphere of radius √size, in `size` dimensions.

    For a unit vector u, the score u·z has unit variance, and is nearly Gaussian. A Gaussian z
    would also vary in length, which would move every skewed series together.

    New normal draws are dear. So each number of points is drawn once, and every use of them gets
    its own order and its own sign for each dimension. A sphere serves one call.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        # By the number of points: the points, or for each dimension the generator that makes them.
        self._points: dict[int, Array] = {}
        self._generators: dict[int, list[np.random.Generator]] = {}

    def points(self, count: int, rng: np.random.Generator) -> Array:
        """Draw points as one float32 array, of shape (size, count)."""
        if count not in self._points:
            normal = rng.standard_normal((self.size, count), dtype=np.float32)
            self._points[count] = _onto_sphere(normal)
        signs = self._signs(rng)
        points = np.take(self._points[count], rng.permutation(count), axis=1)
        points *= signs
        return points

    def map_points(
        self,
        function: Callable[[Array], Array],
        n_outputs: int,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return `function(self.points(count, rng))`, without holding too many points at once.

        `function` takes (size, k) points to an array of shape (n_outputs, k), column by column.
        """
        if _are_kept(self.size, count):
            return function(self.points(count, rng))

        generators = self._replayed_generators(count, rng)
        signs = self._signs(rng)
        column_of_point = np.empty(count, dtype=np.intp)
        column_of_point[rng.permutation(count)] = np.arange(count)
        result = np.empty((n_outputs, count))
        for part in chunks(count, self.size):
            columns = column_of_point[part]
            normal = np.empty((self.size, len(columns)), dtype=np.float32)
            for generator, coordinates in zip(generators, normal, strict=True):
                generator.standard_normal(dtype=np.float32, out=coordinates)
            result[:, columns] = function(_onto_sphere(normal) * signs)
        return result

    def _signs(self, rng: np.random.Generator) -> Array:
        """Draw ±1 for each dimension, as (size, 1)."""
        return rng.choice(np.array([-1, 1], dtype=np.float32), (self.size, 1))

    def _replayed_generators(
        self, count: int, rng: np.random.Generator
    ) -> list[np.random.Generator]:
        """Return for each dimension a generator whose next `count` draws are its coordinates."""
        if count not in self._generators:
            self._generators[count] = []
            for _ in range(self.size):
                self._generators[count].append(deepcopy(rng))
                rng.standard_normal(count, dtype=np.float32)  # Skip to the next dimension's.
        return deepcopy(self._generators[count])


def balanced_points(size: int, count: int, rng: np.random.Generator) -> Array:
    """Return (size, count) points of the sphere, on which every score has nearly its exact moments.

    They come in opposite pairs, and are evened out over all directions. Quantiles from them are
    steadier than from independent points.
    """
    half = _onto_sphere(rng.standard_normal((size, (count + 1) // 2)))
    if half.shape[1] > 2 * size:  # Fewer points cannot be spread evenly.
        for _ in range(_EVENING_ROUNDS):
            root = np.linalg.cholesky(half @ half.T)
            half = _onto_sphere(np.linalg.solve(root, half))
    return np.hstack([half, -half])[:, :count].astype(np.float32)


def _memory_for_points(size: int, count: int) -> int:
    """Return the memory, in 8-byte entries, that a `Sphere` takes to draw `count` points."""
    if _are_kept(size, count):
        return size * count  # The points and their shuffled copy, in float32.
    # The shuffle and its inverse, and a chunk of points with its temporaries.
    first_chunk = next(chunks(count, size))
    return 3 * count + 2 * size * first_chunk.stop


def _are_kept(size: int, count: int) -> bool:
    return count <= _ALWAYS_KEPT or size * count <= _MOST_KEPT


def _onto_sphere(normal: Array) -> Array:
    """Scale each column to a mean square of 1, in place."""
    normal /= np.sqrt(np.mean(normal**2, axis=0))
    return normal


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
        points = self._sphere.points(trial_size(len(laws)), rng)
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
    n_trial_draws = trial_size(n_bottom)
    for_laws = _COPIES_OF_ERRORS * n_nodes * size + _COPIES_OF_TABLES * n_bottom * CELLS
    for_points = _memory_for_points(size, n_trial_draws) + _memory_for_points(size, count)
    # Rounding holds the bottom draws three times. Summing holds them beside all nodes, and the
    # sums once more.
    per_draw = max(3 * n_bottom, 2 * n_nodes) + 1
    return for_laws + for_points + per_draw * max(count, n_trial_draws)


def trial_size(n_bottom: int, fewest: int = _FEWEST_TRIAL_DRAWS) -> int:
    """Return how many draws a trial makes, to see how much the sums vary."""
    return int(np.clip(_TRIAL_VALUES / n_bottom, fewest, _ALWAYS_KEPT))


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

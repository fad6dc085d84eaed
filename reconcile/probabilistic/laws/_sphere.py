"""The random directions from which a copula's draws are made."""

from collections.abc import Callable
from copy import deepcopy

import numpy as np

from reconcile.linalg import Array, chunks

# Up to this many coordinates, or 512 MB, points are kept. More are made again for each use, which
# takes about twice as long. Both ways give the same points.
_MOST_KEPT = 2**27
ALWAYS_KEPT = 1000  # So many points are kept, in however many dimensions.
_EVENING_ROUNDS = 2  # Evening points out takes them off the sphere, so the two take turns.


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


def memory_for_points(size: int, count: int) -> int:
    """Return the memory, in 8-byte entries, that a `Sphere` takes to draw `count` points."""
    if _are_kept(size, count):
        return size * count  # The points and their shuffled copy, in float32.
    # The shuffle and its inverse, and a chunk of points with its temporaries.
    first_chunk = next(chunks(count, size))
    return 3 * count + 2 * size * first_chunk.stop


def _are_kept(size: int, count: int) -> bool:
    return count <= ALWAYS_KEPT or size * count <= _MOST_KEPT


def _onto_sphere(normal: Array) -> Array:
    """Scale each column to a mean square of 1, in place."""
    normal /= np.sqrt(np.mean(normal**2, axis=0))
    return normal

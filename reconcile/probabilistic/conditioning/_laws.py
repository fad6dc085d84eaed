"""The base laws of one row: Poisson or negative binomial, or those of a user's draws.

*Tilting* a law by t multiplies the chance of each value k by exp(t k), and normalises. It moves the
law's bulk to wherever the other forecasts need it, so that small chances are never multiplied.

Tilt an upper node by t and each of its leaves by −t, and the factors cancel wherever the values add
up. Afterwards every law has its bulk where the reconciled one does, however far apart the
forecasts were. So tails can be cut at a fixed chance, and nothing that matters underflows.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import betaln, gammaln

from reconcile.linalg import ROUNDING, Array, Constraints, DiagonalMatrix, Mask, Solver, reciprocal

# A variance is at most this many times the mean, or the squared mean if that is larger. A dead
# series may have a mean of 1e-12 and a std of 1, which only a count of trillions could give.
_LARGEST_DISPERSION = 100.0
# Whole draws are counted value by value if there are this many for each, and else smoothed.
_DRAWS_PER_VALUE = 10
_BINS_PER_BANDWIDTH = 4
_MOST_BINS = 10_000
_BANDWIDTHS = 6  # A smoothed law ends this far beyond its outermost draws.

# Means add up well enough when they miss by this share of a deviation, plus this much of a count.
_DEVIATIONS = 0.5
_COUNTS = 0.01
_SMALLEST_VARIANCE = 1e-6  # A law on one value cannot be moved, but must not make a step infinite.
_LARGEST_STEP = 2.0  # Means grow as exp(t), which a longer step would overshoot.
_MOST_STEPS = 200
_MOST_HALVINGS = 60
_LARGEST_TILT = 64.0  # It puts any law on its lowest or highest value, but for rounding.


class Tilted(NamedTuple):
    """The moments of tilted laws, and the logarithms of the sums that normalised them."""

    log_sums: Array
    means: Array
    variances: Array


class BaseLaws(ABC):
    """A law for each node that has a forecast. Arguments named `nodes` hold positions of those.

    Attributes
    ----------
    is_known : mask of shape (nodes,)
        It marks every bottom node.
    means, variances : arrays of shape (nodes,)
    lowest, highest : arrays of shape (nodes,)
        The ends of the values that are possible.
    """

    is_known: Mask
    means: Array
    variances: Array
    lowest: Array
    highest: Array

    @abstractmethod
    def log_chances(self, node: int, values: Array) -> Array:
        """Return the logarithm of the chance of each value, up to a constant."""

    @abstractmethod
    def log_weights(self, node: int, sums: Array) -> Array:
        """Like `log_chances`, for many drawn sums, which need not be whole."""

    @abstractmethod
    def tilted(self, nodes: Array, tilts: Array) -> Tilted:
        """Return the tilted laws' moments. They are infinite where a tilt is too large."""

    @abstractmethod
    def ranges(self, nodes: Array, tilts: Array, tail: float) -> tuple[Array, Array]:
        """Return the first and last count, as floats, beyond which the chance is under `tail`."""

    @abstractmethod
    def draw(self, nodes: Array, count: int, rng: np.random.Generator) -> Array:
        """Return independent draws, of shape (nodes, count)."""


class CountLaws(BaseLaws):
    """Poisson laws, or negative binomial ones where the variance is above the mean.

    Both have P(k + 1) / P(k) = (a + q k) / (k + 1), with q = 1 − mean / variance and
    a = mean (1 − q). Tilting by t multiplies a and q by exp(t). A mean of NaN is no forecast.
    """

    def __init__(self, means: Array, variances: Array) -> None:
        self.is_known = ~np.isnan(means)
        self.means = np.nan_to_num(means)
        widest = _LARGEST_DISPERSION * self.means * np.maximum(self.means, 1.0)
        self.variances = np.minimum(np.fmax(variances, self.means), widest)
        self.lowest = np.zeros(len(means))
        self.highest = np.where(self.means > 0, np.inf, 0.0)
        excess = (self.variances - self.means) * reciprocal(self.variances)
        self._q = np.where(excess > ROUNDING, excess, 0.0)
        self._a = self.means * (1 - self._q)

    def log_chances(self, node: int, values: Array) -> Array:
        a = self._a[node]
        q = self._q[node]
        if a == 0:
            return np.where(values == 0, 0.0, -np.inf)
        if q == 0:
            return values * np.log(a) - gammaln(values + 1)
        size = a / q
        return values * np.log(q) - betaln(size, values + 1) - np.log(values + size)

    def log_weights(self, node: int, sums: Array) -> Array:
        first = sums.min()
        last = sums.max()
        if last - first >= len(sums):
            return self.log_chances(node, sums)
        return self.log_chances(node, np.arange(first, last + 1))[(sums - first).astype(np.intp)]

    def tilted(self, nodes: Array, tilts: Array) -> Tilted:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            a = self._a[nodes] * np.exp(tilts)
            q = self._q[nodes] * np.exp(tilts)
            left = np.maximum(1 - q, 0.0)
            log_sums = np.where(q > 0, -a / q * np.log1p(-np.minimum(q, 1.0)), a)
            return Tilted(log_sums, a / left, a / left**2)

    def ranges(self, nodes: Array, tilts: Array, tail: float) -> tuple[Array, Array]:
        """These are Bernstein's bounds. The upper tail falls as that of a gamma law does."""
        _, means, variances = self.tilted(nodes, tilts)
        depth = -np.log(tail)
        reach = np.sqrt(2 * depth * variances)
        last = means + reach + depth * variances * reciprocal(means)
        return np.floor(np.maximum(means - reach, 0.0)), np.ceil(last)

    def draw(self, nodes: Array, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((len(nodes), count))
        for row, node in zip(draws, nodes, strict=True):
            q = self._q[node]
            if q > 0:
                row[:] = rng.negative_binomial(self._a[node] / q, 1 - q, count)
            else:
                row[:] = rng.poisson(self.means[node], count)
        return draws


class DrawnLaws(BaseLaws):
    """The law of each node's own draws, of shape (draws, nodes). A node that is NaN has none.

    Attributes
    ----------
    is_count : mask of shape (nodes,)
        Whether all draws are whole, and none is negative.
    """

    def __init__(self, draws: Array) -> None:
        self.is_known = ~np.isnan(draws[0])
        self._sorted = np.sort(np.nan_to_num(draws.T), axis=1)
        self.means = self._sorted.mean(axis=1)
        self.variances = self._sorted.var(axis=1)
        self.lowest = self._sorted[:, 0]
        self.highest = self._sorted[:, -1]
        self.is_count = (self._sorted == np.floor(self._sorted)).all(axis=1) & (self.lowest >= 0)

    def log_chances(self, node: int, values: Array) -> Array:
        draws = self._sorted[node]
        counts = np.searchsorted(draws, values, "right") - np.searchsorted(draws, values, "left")
        with np.errstate(divide="ignore"):
            return np.log(counts)

    def log_weights(self, node: int, sums: Array) -> Array:
        """Count the draws at each sum, or smooth them with a kernel of Silverman's width."""
        draws = self._sorted[node]
        width = draws[-1] - draws[0]
        is_dense = self.is_count[node] and width * _DRAWS_PER_VALUE <= len(draws)
        if width == 0 or (is_dense and (sums == np.floor(sums)).all()):
            return self.log_chances(node, sums)
        lower_quartile, upper_quartile = np.quantile(draws, [0.25, 0.75])
        deviation = np.sqrt(self.variances[node])
        if upper_quartile > lower_quartile:
            deviation = min(deviation, (upper_quartile - lower_quartile) / 1.34)
        bandwidth = 0.9 * deviation * len(draws) ** -0.2
        step = max(bandwidth / _BINS_PER_BANDWIDTH, width / _MOST_BINS)
        margin = _BANDWIDTHS * bandwidth + step
        borders = np.arange(draws[0] - margin, draws[-1] + margin + step, step)
        counts = np.diff(np.searchsorted(draws, borders)).astype(float)
        density = gaussian_filter1d(counts, bandwidth / step, truncate=_BANDWIDTHS)
        with np.errstate(divide="ignore"):
            return np.log(np.interp(sums, borders[:-1] + step / 2, density, left=0, right=0))

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """Each node's distinct values and their log counts, padded to (nodes, most values)."""
        found = [np.unique(draws, return_counts=True) for draws in self._sorted]
        shape = (len(found), max(len(values) for values, _ in found))
        padded = np.zeros(shape)
        log_counts = np.full(shape, -np.inf)
        for node, (values, counts) in enumerate(found):
            padded[node, : len(values)] = values
            log_counts[node, : len(values)] = np.log(counts)
        return padded, log_counts

    def tilted(self, nodes: Array, tilts: Array) -> Tilted:
        all_values, log_counts = self._distinct
        values = all_values[nodes]
        logs = log_counts[nodes] + tilts[:, None] * values
        largest = logs.max(axis=1)
        chances = np.exp(logs - largest[:, None])
        sums = chances.sum(axis=1)
        means = (chances * values).sum(axis=1) / sums
        variances = (chances * (values - means[:, None]) ** 2).sum(axis=1) / sums
        return Tilted(largest + np.log(sums), means, variances)

    def ranges(self, nodes: Array, tilts: Array, tail: float) -> tuple[Array, Array]:
        return self.lowest[nodes], self.highest[nodes]

    def draw(self, nodes: Array, count: int, rng: np.random.Generator) -> Array:
        picks = rng.integers(self._sorted.shape[1], size=(len(nodes), count))
        return self._sorted[nodes[:, None], picks]


def coherent_tilts(laws: BaseLaws, constraints: Constraints) -> Array:
    """Return a tilt for each node, by Newton's method on the convex sum of the `log_sums`.

    A step is a MinT projection of the tilted means, with their variances as weights.
    """
    upper = constraints.upper
    is_used = laws.is_known[upper]
    tilts = np.zeros(constraints.n_nodes)
    if not is_used.any():
        return tilts
    n_used = is_used.sum()
    aggregation = constraints.aggregation[is_used]
    among_known = Constraints(aggregation, n_used + np.arange(len(constraints.bottom)))
    nodes = np.concatenate([upper[is_used], constraints.bottom])

    log_sums, means, variances = laws.tilted(nodes, tilts[nodes])
    for _ in range(_MOST_STEPS):
        weights = np.maximum(variances, _SMALLEST_VARIANCE)
        moves = Solver(among_known, DiagonalMatrix(weights)).project(means[None])[0] - means
        gaps = means[:n_used] - aggregation @ means[n_used:]
        is_near = np.abs(moves) <= _DEVIATIONS * np.sqrt(variances) + _COUNTS
        gap_variances = variances[:n_used] + aggregation @ variances[n_used:]
        if is_near.all() and (np.abs(gaps) <= np.sqrt(gap_variances) + _COUNTS).all():
            break
        of_upper = moves[:n_used] / weights[:n_used]
        step = np.concatenate([of_upper, -(aggregation.T @ of_upper)])
        step /= max(np.abs(step).max() / _LARGEST_STEP, 1.0)
        for _ in range(_MOST_HALVINGS):
            trial = laws.tilted(nodes, tilts[nodes] + step)
            if trial.log_sums.sum() < log_sums.sum():
                break
            step /= 2
        else:
            break
        tilts[nodes] += step
        log_sums, means, variances = trial
    return tilts


def tilt_for_total(laws: BaseLaws, nodes: Array, total: float) -> float:
    """Return the one tilt at which the nodes' means sum to about `total`, by bisection."""
    low = -_LARGEST_TILT
    high = _LARGEST_TILT
    for _ in range(_MOST_STEPS):
        tilt = (low + high) / 2
        _, means, variances = laws.tilted(nodes, np.full(len(nodes), tilt))
        gap = total - means.sum()
        allowed = min(_DEVIATIONS * np.sqrt(variances.sum()), total) + _COUNTS
        if abs(gap) <= allowed:
            return tilt
        if gap > 0:
            low = tilt
        else:
            high = tilt
    return low

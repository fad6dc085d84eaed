"""Non-negative laws with a given mean and deviation, as tables over a grid of scores.

A draw is then one lookup, where a quantile function would take a microsecond.
"""

import numpy as np
from scipy import special, stats

from reconcile.linalg import Array, reciprocal

CELLS = 512
_REACH = 4.0
_STEP = 1.02  # Laws whose deviations differ by less share a table.
_ZERO_SHARES = 50
_LARGEST_COUNT = 400


class Scores:
    """The law of u·z, for a unit vector u and z uniform on a sphere in `size` dimensions.

    It has unit variance, and is nearly Gaussian. Gaussian z would also vary in length, which would
    move every skewed series together.
    """

    def __init__(self, size: int) -> None:
        self.size = max(size, 2)
        edges = np.clip(np.linspace(-_REACH, _REACH, CELLS + 1) / np.sqrt(self.size), -1, 1)
        self.edges = special.betainc(*[(self.size - 1) / 2] * 2, (edges + 1) / 2)
        self.edges[[0, -1]] = 0.0, 1.0
        self.chances = np.diff(self.edges)
        self.middles = np.clip(self.edges[:-1] + self.chances / 2, 1e-9, 1 - 1e-9)
        self._directions: dict[int, Array] = {}
        self._shapes: dict[tuple[int, int], Array] = {}

    def directions(self, count: int, rng: np.random.Generator) -> Array:
        """Draw z, of shape (size, count). Signs and a shuffle are cheaper than new normal draws."""
        if count not in self._directions:
            normal = rng.standard_normal((self.size, count), dtype=np.float32)
            self._directions[count] = normal / np.sqrt(np.mean(normal**2, axis=0))
        signs = rng.choice(np.array([-1, 1], dtype=np.float32), (self.size, 1))
        return np.take(self._directions[count], rng.permutation(count), axis=1) * signs

    @staticmethod
    def cells(scores: Array) -> Array:
        """Return the cell of each score. This overwrites them."""
        scores *= CELLS / (2 * _REACH)
        scores += CELLS / 2
        return np.clip(scores, 0, CELLS - 1, out=scores).astype(np.int32)

    def continuous(self, means: Array, deviations: Array, zero_shares: Array) -> Array:
        """Return (nodes, cells) of a gamma law with a mass at zero.

        A NaN share is that of a Gaussian, cut at zero, with the same mean and deviation.
        """
        spread = np.clip(deviations * reciprocal(means), 1e-9, 30.0)
        cut = np.linspace(-6, 4, 200)
        mean = stats.norm.pdf(cut) - cut * special.ndtr(-cut)
        spreads = np.sqrt((special.ndtr(-cut) - cut * mean) / mean**2 - 1)
        shares = np.where(
            np.isnan(zero_shares), np.interp(spread, spreads, special.ndtr(cut)), zero_shares
        )
        # A mass at zero is itself a spread, which must not exceed the whole.
        most = spread**2 / (1 + spread**2)
        keys = np.round(
            [np.log(spread) / np.log(_STEP), _ZERO_SHARES * np.minimum(shares / most, 0.96)]
        )
        distinct, which = np.unique(keys[0] + 1j * keys[1], return_inverse=True)
        shapes = np.array([self._shape(int(key.real), int(key.imag)) for key in distinct])
        return np.where(deviations[:, None] > 0, means[:, None] * shapes[which], means[:, None])

    def _shape(self, steps: int, zeros: int) -> Array:
        """Return the table of a law with mean 1."""
        if (steps, zeros) not in self._shapes:
            square = _STEP ** (2 * steps)
            share = zeros / _ZERO_SHARES * square / (1 + square)
            shape = 1 / (square - share * (1 + square))
            within = np.maximum(self.middles - share, 0.0) / (1 - share)
            if shape > 1e4:
                table = (within > 0) * (
                    1 + special.ndtri(np.maximum(within, 1e-9)) / np.sqrt(shape)
                )
            else:
                table = np.maximum(special.gammaincinv(shape, within), 1e-30 * (within > 0))
            self._shapes[steps, zeros] = table / (table @ self.chances)
        return self._shapes[steps, zeros]

    def counts(
        self, means: Array, deviations: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return (nodes, cells) of negative binomial laws, and the nodes that still need rounding.

        Those are too large or too steady for that law, and get a gamma law.
        """
        variances = np.maximum(deviations**2, means * (1 + 1e-6))
        last = means + 5 * np.sqrt(variances) + 8 * variances * reciprocal(means)
        is_rounded = (last > _LARGEST_COUNT) | (2 * deviations**2 <= means) & (means > 0)
        table, at = np.zeros((len(means), CELLS)), np.flatnonzero(~is_rounded & (means > 0))
        if is_rounded.any():
            table[is_rounded] = self.continuous(
                means[is_rounded], deviations[is_rounded], np.zeros(is_rounded.sum())
            )
        if len(at):
            table[at] = self._negative_binomial(means[at], variances[at], int(last[at].max()), rng)
        return table, is_rounded

    def _negative_binomial(
        self, means: Array, variances: Array, last: int, rng: np.random.Generator
    ) -> Array:
        failure, counts = (1 - means / variances)[:, None], np.arange(1, last)
        size = means[:, None] * (1 - failure) / failure
        ratios = np.hstack(
            [size * np.log1p(-failure), np.log(failure * (size + counts - 1) / counts)]
        )
        below = np.cumsum(np.exp(np.cumsum(ratios, axis=1)), axis=1)
        # Each step of the law falls inside a cell. Rounding that at random keeps the mean.
        steps = np.interp(below, self.edges, np.arange(CELLS + 1)) + rng.random(below.shape)
        cells = steps.astype(np.intp) + (CELLS + 2) * np.arange(len(means))[:, None]
        rises = np.bincount(cells.ravel(), minlength=len(means) * (CELLS + 2))
        return np.cumsum(rises.reshape(len(means), -1)[:, :CELLS], axis=1)

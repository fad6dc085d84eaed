"""Non-negative laws with a given mean and deviation, as tables over a grid of scores.

A score is a nearly Gaussian number with unit variance, which a `Sphere` draws. The grid cuts the
scores into cells, and a law's table has its quantile for each cell. A draw is then one lookup,
where a quantile function would take a microsecond.

A law's spread is its deviation over its mean.
"""

from functools import cache

import numpy as np
from scipy import special, stats

from reconcile.linalg import Array, Mask, reciprocal

CELLS = 512  # A cell is then 1/64 of a deviation wide, and a node's table takes 4 kB.
_LARGEST_SCORE = 4.0  # Scores beyond ±4, at most 1 in 15,000, fall into the outermost cells.
_SMALLEST_CHANCE = 1e-9  # Quantiles are taken this far inside 0 and 1, where they are infinite.

# Tables are dear to make, so laws that are nearly alike share one. Spreads are rounded to powers of
# the first number. The mass at zero, as a share of the largest possible, is rounded to 50ths.
_SPREAD_STEP = 1.02
_ZERO_STEPS = 50
_SMALLEST_SPREAD = 1e-9  # It keeps the logarithm finite.
_LARGEST_SPREAD = 30.0  # Such a law has half of its mean in under one draw in a thousand.
# At the largest possible mass at zero, the rest of the law would be a single value.
_LARGEST_ZERO_FRACTION = 0.96
_CONFIDENT_SPREAD = 1 / 3  # Zero then lies three deviations below the mean.
_GAUSSIAN_SHAPE = 1e4  # Above this, a gamma law's skewness is below 0.02, so we take a Gaussian.
_SMALLEST_POSITIVE = 1e-30  # A very skewed gamma quantile must not underflow into the mass at zero.

# A negative binomial law needs a variance above its mean. This is Poisson's law in all but name.
_SMALLEST_DISPERSION = 1 + 1e-6
# With a smaller ratio of variance to mean, even Poisson's law would be far too wide.
_STEADY_DISPERSION = 0.5
# The chances of counts are summed up to the mean, plus so many deviations, plus so many times the
# ratio of variance to mean. The last is for the long tail of a law with a small mean.
_TAIL_DEVIATIONS = 5
_TAIL_DISPERSIONS = 8
_LARGEST_COUNT = 400  # Each count costs a term for every node, so larger laws are rounded instead.


class LawTables:
    """Makes the tables of laws, for the scores of a sphere in `size` dimensions.

    `CopulaReconciler` makes one for a call, so that its rows share their tables.

    Attributes
    ----------
    chances : array of shape (cells,)
        The chance that a score falls into each cell.
    """

    def __init__(self, size: int) -> None:
        self._chance_below_border = chances_below_borders(size, CELLS)
        self.chances = np.diff(self._chance_below_border)
        middles = self._chance_below_border[:-1] + self.chances / 2
        self._chance_below_middle = np.clip(middles, _SMALLEST_CHANCE, 1 - _SMALLEST_CHANCE)
        self._unit_tables: dict[tuple[int, int], Array] = {}

    def continuous(self, means: Array, deviations: Array, zero_shares: Array) -> Array:
        """Return the tables of gamma laws with a mass at zero, of shape (nodes, cells).

        The arguments have shape (nodes,). Where `zero_shares` is NaN, the mass is that of a
        Gaussian which is cut at zero, and then has the same mean and deviation.
        """
        spreads = np.clip(deviations * reciprocal(means), _SMALLEST_SPREAD, _LARGEST_SPREAD)
        gaussian_shares = np.interp(spreads, *_cut_gaussians())
        # A mass at zero is itself a spread, which must not exceed the whole.
        largest_shares = spreads**2 / (1 + spreads**2)
        # If the errors are far too small for the past zeros, the model foresaw those, as it does
        # the days when a shop is shut. They say nothing of this forecast.
        were_foreseen = (zero_shares > largest_shares) & (spreads < _CONFIDENT_SPREAD)
        shares = np.where(np.isnan(zero_shares) | were_foreseen, gaussian_shares, zero_shares)
        zero_fractions = np.minimum(shares / largest_shares, _LARGEST_ZERO_FRACTION)

        spread_steps = np.round(np.log(spreads) / np.log(_SPREAD_STEP))
        zero_steps = np.round(_ZERO_STEPS * zero_fractions)
        # As complex numbers, pairs sort much faster than as rows.
        pairs, pair_of_node = np.unique(spread_steps + 1j * zero_steps, return_inverse=True)
        unit_tables = np.array([self._unit_table(int(pair.real), int(pair.imag)) for pair in pairs])
        tables = unit_tables[pair_of_node]
        tables[~(deviations > 0)] = 1.0
        tables *= means[:, None]
        return tables

    def _unit_table(self, spread_steps: int, zero_steps: int) -> Array:
        """Return the table, of shape (cells,), of the law with mean 1 and these rounded traits."""
        key = (spread_steps, zero_steps)
        if key not in self._unit_tables:
            variance = _SPREAD_STEP ** (2 * spread_steps)
            zero_share = zero_steps / _ZERO_STEPS * variance / (1 + variance)
            table = _gamma_with_zeros(self._chance_below_middle, variance, zero_share)
            self._unit_tables[key] = table / (table @ self.chances)
        return self._unit_tables[key]

    def counts(
        self, means: Array, deviations: Array, rng: np.random.Generator
    ) -> tuple[Array, Mask]:
        """Return (nodes, cells) tables of negative binomial laws, and which nodes need rounding.

        Those nodes are too large or too steady for that law, and get a gamma law. The arguments
        and the mask have shape (nodes,).
        """
        variances = np.maximum(deviations**2, means * _SMALLEST_DISPERSION)
        tail_ends = means + _TAIL_DEVIATIONS * np.sqrt(variances)
        tail_ends += _TAIL_DISPERSIONS * variances * reciprocal(means)
        is_steady = (deviations**2 <= _STEADY_DISPERSION * means) & (means > 0)
        needs_rounding = is_steady | (tail_ends > _LARGEST_COUNT)
        is_counted = ~needs_rounding & (means > 0)

        tables = np.zeros((len(means), CELLS))
        if needs_rounding.any():
            no_zeros = np.zeros(needs_rounding.sum())
            tables[needs_rounding] = self.continuous(
                means[needs_rounding], deviations[needs_rounding], no_zeros
            )
        if is_counted.any():
            n_counts = int(tail_ends[is_counted].max())
            cumulative = _negative_binomial_cdf(means[is_counted], variances[is_counted], n_counts)
            tables[is_counted] = self._tables_of_counts(cumulative, rng)
        return tables, needs_rounding

    def _tables_of_counts(self, cumulative: Array, rng: np.random.Generator) -> Array:
        """Turn the chances of at most 0, 1, 2, ..., of shape (nodes, counts), into tables."""
        n_nodes = len(cumulative)
        # Each step of the law falls inside a cell. Rounding that at random keeps the mean.
        places = np.interp(cumulative, self._chance_below_border, np.arange(CELLS + 1))
        places += rng.random(cumulative.shape)
        width = CELLS + 2  # The last steps fall beyond the last cell.
        cells = places.astype(np.intp) + width * np.arange(n_nodes)[:, None]
        rises = np.bincount(cells.ravel(), minlength=n_nodes * width).reshape(n_nodes, width)
        return np.cumsum(rises[:, :CELLS], axis=1)


def chances_below_borders(size: int, n_cells: int) -> Array:
    """Return the chance that a score of a sphere in `size` dimensions is below each cell border."""
    # A score over √size is a cosine. Moved from [−1, 1] to [0, 1], it has a beta law.
    borders = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, n_cells + 1)
    cosines = np.clip(borders / np.sqrt(size), -1, 1)
    beta_shape = (size - 1) / 2
    chances = special.betainc(beta_shape, beta_shape, (cosines + 1) / 2)
    chances[0] = 0.0
    chances[-1] = 1.0
    return chances


def cells_of(scores: Array, n_cells: int) -> Array:
    """Return the cell of each score. This overwrites the scores."""
    scores *= n_cells / (2 * _LARGEST_SCORE)
    scores += n_cells / 2
    np.clip(scores, 0, n_cells - 1, out=scores)
    return scores.astype(np.int32)


@cache
def _cut_gaussians() -> tuple[Array, Array]:
    """Return the spread and the mass at zero of max(Z − c, 0), for standard Z and a range of c."""
    cuts = np.linspace(-6, 4, 200)  # From almost no zeros to almost nothing else.
    chances_above = special.ndtr(-cuts)
    means = stats.norm.pdf(cuts) - cuts * chances_above
    mean_squares = chances_above - cuts * means
    spreads = np.sqrt(mean_squares / means**2 - 1)
    return spreads, special.ndtr(cuts)


def _gamma_with_zeros(probabilities: Array, variance: float, zero_share: float) -> Array:
    """Return the quantiles, up to a factor, of a law that is zero at times and else gamma.

    With a mean of 1, a variance v and a mass p at zero, the gamma shape is 1 / (v − p (1 + v)).
    """
    shape = 1 / (variance - zero_share * (1 + variance))
    within_gamma = np.maximum(probabilities - zero_share, 0.0) / (1 - zero_share)
    if shape > _GAUSSIAN_SHAPE:
        scores = special.ndtri(np.maximum(within_gamma, _SMALLEST_CHANCE))
        quantiles = 1 + scores / np.sqrt(shape)
    else:
        quantiles = np.maximum(special.gammaincinv(shape, within_gamma), _SMALLEST_POSITIVE)
    return np.where(within_gamma > 0, quantiles, 0.0)


def _negative_binomial_cdf(means: Array, variances: Array, n_counts: int) -> Array:
    """Return the chances of at most 0, 1, ..., `n_counts` − 1, of shape (nodes, n_counts).

    With q = 1 − mean / variance and r = mean (1 − q) / q, the law has P(0) = (1 − q)^r and
    P(k) / P(k − 1) = q (r + k − 1) / k.
    """
    failure = (1 - means / variances)[:, None]
    size = means[:, None] * (1 - failure) / failure
    counts = np.arange(1, n_counts)
    log_of_zero = size * np.log1p(-failure)
    log_ratios = np.log(failure * (size + counts - 1) / counts)
    log_chances = np.cumsum(np.hstack([log_of_zero, log_ratios]), axis=1)
    return np.cumsum(np.exp(log_chances), axis=1)

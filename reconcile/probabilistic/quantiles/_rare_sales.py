"""What the past actuals add to the quantiles of slow sellers, at and beyond zero."""

import numpy as np
from scipy.special import ndtr, ndtri

from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws
from reconcile.probabilistic.quantiles._past import QuantilePast

_NEARLY_ZERO = 0.1  # A neural model's zero is not exact: it is below this share of a sale.
# A series that sold more than so many times as often as its quantiles allow has stopped selling.
_MOST_TIMES_AS_OFTEN = 2.0
_JUMP = 0.005  # The scores over which a law rises from zero to a sale.


def with_exact_zeros(values: Array, past: QuantilePast, grid: NodeGrid) -> Array:
    """Return the (quantiles, rows, nodes) with zero for each that is nearly so, in a count.

    Or a sum of slow sellers, each with a P50 of 0.02, would have no mass at zero at all.
    """
    is_nearly_zero = (values > -_NEARLY_ZERO) & (values < _NEARLY_ZERO) & (values != 0)
    is_nearly_zero &= np.repeat(past.are_counts, grid.width)
    if not is_nearly_zero.any():
        return values
    return np.where(is_nearly_zero, 0.0, values)


def with_rare_sales(
    laws: PiecewiseLaws, values: Array, past: QuantilePast, grid: NodeGrid
) -> PiecewiseLaws:
    """Give an upper tail, in place, to each law that is all zero where the past shows rare sales.

    An item that sells on one day in twelve has a P90 of zero. Its quantiles then claim a mean of
    zero, for certain, and a hundred such items would pull their total down to zero too.

    The tail has the chance, the size and about the spread of the series' recent sales. It starts no
    lower than the highest quantile. `values` has the (quantiles, nodes) that the laws go through.
    """
    shares = np.repeat(past.sale_shares, grid.width)
    sizes = np.repeat(past.sale_sizes, grid.width)
    is_finest = np.tile(np.arange(grid.width) >= grid.order_slots[1].start, grid.n_series)
    chance_beyond = ndtr(-laws.scores[0, -2])
    is_rare = (shares > 0) & (shares <= _MOST_TIMES_AS_OFTEN * chance_beyond)
    is_all_zero = np.abs(values).max(axis=0) < _NEARLY_ZERO * sizes  # False if any is NaN.
    nodes = np.flatnonzero(is_finest & is_rare & is_all_zero)

    chances = np.minimum(shares[nodes], chance_beyond)
    starts = -ndtri(chances)
    # A sale is a jump, plus a nearly exponential part whose mean is also its deviation.
    varying = np.minimum(np.repeat(past.sale_deviations, grid.width), sizes)[nodes]
    excess_of_score = np.exp(-(starts**2) / 2) / np.sqrt(2 * np.pi) / chances - starts
    slopes = varying / excess_of_score
    laws.scores[nodes, -3] = starts + _JUMP
    laws.scores[nodes, -2] = starts + 2 * _JUMP
    laws.values[nodes, -3] = laws.values[nodes, -2]
    laws.values[nodes, -2] += sizes[nodes] - varying
    laws.values[nodes, -1] = laws.values[nodes, -2] + slopes * (laws.scores[nodes, -1] - starts)
    return laws

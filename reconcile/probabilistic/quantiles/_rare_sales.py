"""What the past actuals add to the quantiles of slow sellers, at and beyond zero."""

import numpy as np
from scipy.special import ndtr, ndtri

from reconcile._messages import warn
from reconcile._validation import Columns
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array, Box
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws
from reconcile.probabilistic.quantiles._past import QuantilePast

_NEARLY_ZERO = 0.1  # A neural model's zero is not exact: it is below this share of a sale.
# A series that sold more than so many times as often as its quantiles allow has stopped selling.
_MOST_TIMES_AS_OFTEN = 2.0
_WIDEST_GAP_AT_ZERO = 0.5  # In probability. A table with a median has none so wide.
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


def warn_of_flat_parts(means: Array, deviations: Array, box: Box, hierarchy: Hierarchy) -> None:
    """Warn of the sums that are forecast well above zero, though their parts are zero for certain.

    The parts then win. All arrays have shape (rows, nodes).
    """
    constraints = hierarchy.constraints
    is_zero = (means == 0) & (deviations == 0)
    all_zero = constraints.sum_up(~is_zero.T).T == 0
    any_free = constraints.sum_up((box.lower < box.upper).T).T > 0
    nodes = np.flatnonzero((all_zero & any_free & (means > deviations)).any(axis=0))
    if not len(nodes) or not constraints.is_nonnegative:
        return
    columns = Columns(hierarchy)
    message = (
        f"The parts of {columns.listed(nodes)} have only quantiles of zero, so that is their sum "
        "too, against its own forecast. Pass higher quantiles, or past actuals that show how "
        "often the parts sell."
    )
    warn(UnreliableWarning(message, kind="flat_quantiles", subject=columns.subject(nodes)))


def warn_of_unknown_zeros(values: Array, probabilities: Array, hierarchy: Hierarchy) -> None:
    """Warn of bottom nodes that are zero at one quantile, and have none for a long way above it.

    The zeros may go on for most of that way, but the law rises at once. Its mean is then too high,
    and many such means overrule their sum. `values` has shape (quantiles, rows, nodes).
    """
    bottom = hierarchy.constraints.bottom
    for below in np.flatnonzero(np.diff(probabilities) > _WIDEST_GAP_AT_ZERO):
        is_vague = (values[below] == 0) & (values[below + 1] > 0)
        nodes = bottom[is_vague.any(axis=0)[bottom]]
        if len(nodes):
            columns = Columns(hierarchy)
            low, high = probabilities[below : below + 2]
            message = (
                f"{columns.listed(nodes)} are zero at the quantile {low:g}, and have no other "
                f"before {high:g}. That does not show how often they are zero, so their means and "
                "their sums may come out far too high. Add the median, and more quantiles."
            )
            subject = columns.subject(nodes)
            warn(UnreliableWarning(message, kind="vague_zeros", subject=subject))

"""The law of each node, as a model's quantiles, the past and the limits give it."""

import numpy as np
from scipy.special import ndtr, ndtri

from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array, Box, Mask
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws, is_whole
from reconcile.probabilistic.quantiles._joint import RowTargets
from reconcile.probabilistic.quantiles._past import QuantilePast
from reconcile.probabilistic.quantiles._reading import known_moments, laws_through

_NEARLY_ZERO = 0.1  # A neural model's zero is not exact: it is below this share of a sale.
# A series that sold more than so many times as often as its quantiles allow has stopped selling.
_MOST_TIMES_AS_OFTEN = 2.0
_JUMP = 0.005  # The scores over which a law rises from zero to a sale.


class ModelLaws:
    """Makes the laws of one row at a time, from the arguments of a `QuantileForecast`."""

    def __init__(
        self,
        values: Array,
        probabilities: Array,
        hierarchy: Hierarchy,
        past: QuantilePast,
        box: Box,
    ) -> None:
        self._values = _with_exact_zeros(values, past, hierarchy.grid)
        self._probabilities = probabilities
        self._hierarchy = hierarchy
        self._past = past
        self._box = box

    def moments(self) -> tuple[Array, Array]:
        """Return the (rows, nodes) means and deviations, with NaN where they are not known."""
        means = np.empty(self._values.shape[1:])
        deviations = np.empty(means.shape)
        for row in range(len(means)):
            means[row], deviations[row] = known_moments(self.laws(row), self._values[:, row])
        return means, deviations

    def deviations_without_limits(self, row: int) -> Array:
        """Return the deviations that a row's quantiles alone show, or NaN."""
        values = self._values[:, row]
        return known_moments(laws_through(values, self._probabilities), values)[1]

    def floors(self, row: int) -> Array:
        """Return 0 for a node with no negative quantile or past actual, and else −inf."""
        values = self._values[:, row]
        was_negative = np.repeat(self._past.was_negative, self._hierarchy.grid.width)
        is_negative = values < 0
        may_be_negative = was_negative | is_negative.any(axis=0) | (self._box.upper[row] < 0)
        if is_negative.any():  # A node with no quantiles is taken to be like the others.
            may_be_negative |= np.isnan(values).all(axis=0)
        return np.where(may_be_negative, -np.inf, 0.0)

    def laws(self, row: int) -> PiecewiseLaws:
        """Return the model's law of every node in a row, cut to its limits."""
        values = self._values[:, row]
        laws = laws_through(values, self._probabilities)
        laws = _with_rare_sales(laws, values, self._past, self._hierarchy.grid)
        lower, upper = self._box.at(row)
        return laws.within(Box(np.maximum(lower, self.floors(row)), upper))

    def bottom_laws(self, row: int, targets: RowTargets) -> PiecewiseLaws:
        """Return the laws of a row's bottom nodes. One with no spread of its own is Gaussian."""
        bottom = self._hierarchy.constraints.bottom
        laws = self.laws(row).take(bottom)
        is_unknown = ~targets.is_known[bottom]
        nodes = bottom[is_unknown]
        scores = ndtri(self._probabilities)
        quantiles = targets.means[nodes, None] + np.outer(targets.deviations[nodes], scores)
        gaussians = PiecewiseLaws.through(scores, quantiles).within(targets.box.at(nodes))
        laws.scores[is_unknown] = gaussians.scores
        laws.values[is_unknown] = gaussians.values
        return laws

    def counts(self, row: int, box: Box) -> Mask:
        """Mark the nodes whose draws are whole, until a limit on a sum moves them.

        A bottom node's are if its past actuals, its quantiles and its limits are all whole. A plain
        sum's are if those of all its parts are.
        """
        constraints = self._hierarchy.constraints
        values = self._values[:, row]
        is_given = ~np.isnan(values)
        is_count = is_given.any(axis=0) & (is_whole(values) | ~is_given).all(axis=0)
        is_count &= np.repeat(self._past.are_counts, self._hierarchy.grid.width)
        is_count = (is_count | (box.lower == box.upper)) & is_whole(box.lower) & is_whole(box.upper)
        of_parts = constraints.sum_up(~is_count[:, None])[:, 0] == 0
        is_count[constraints.upper] = of_parts[constraints.upper] & constraints.are_plain_sums
        return is_count


def _with_exact_zeros(values: Array, past: QuantilePast, grid: NodeGrid) -> Array:
    """Return the (quantiles, rows, nodes) with zero for each that is nearly so, in a count.

    Or a sum of slow sellers, each with a P50 of 0.02, would have no mass at zero at all.
    """
    is_nearly_zero = (values > -_NEARLY_ZERO) & (values < _NEARLY_ZERO) & (values != 0)
    is_nearly_zero &= np.repeat(past.are_counts, grid.width)
    if not is_nearly_zero.any():
        return values
    return np.where(is_nearly_zero, 0.0, values)


def _with_rare_sales(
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

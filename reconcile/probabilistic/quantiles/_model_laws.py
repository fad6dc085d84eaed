"""The law of each node, as a model's quantiles, the past and the limits give it."""

import numpy as np
from scipy.special import ndtri

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Box, Mask
from reconcile.probabilistic.laws._piecewise import PiecewiseLaws
from reconcile.probabilistic.laws._rounding import is_whole
from reconcile.probabilistic.quantiles._joint import RowTargets
from reconcile.probabilistic.quantiles._past import QuantilePast
from reconcile.probabilistic.quantiles._rare_sales import with_exact_zeros, with_rare_sales
from reconcile.probabilistic.quantiles._reading import known_moments, laws_through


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
        self._values = with_exact_zeros(values, past, hierarchy.grid)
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
        laws = with_rare_sales(laws, values, self._past, self._hierarchy.grid)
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

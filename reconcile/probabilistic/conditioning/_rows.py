"""One row: its base laws, the method that conditions them, and a summary of the result.

A summary's means have shape (1, nodes), its quantiles (probabilities, nodes) and its chances
(counts, nodes). A quantile is the least count that reaches its probability.
"""

from dataclasses import dataclass

import numpy as np

from reconcile._steps import Columns
from reconcile.linalg import ROUNDING, Array, Constraints
from reconcile.probabilistic._wrapper import completed_row
from reconcile.probabilistic.conditioning._choice import CountPast
from reconcile.probabilistic.conditioning._exact import ExactLaw, Tree
from reconcile.probabilistic.conditioning._importance import buis_draws, mixed_draws
from reconcile.probabilistic.conditioning._laws import BaseLaws, CountLaws, DrawnLaws
from reconcile.probabilistic.conditioning._top_down import (
    GaussianUppers,
    draw_top_down,
    shared_errors,
)
from reconcile.reconcilers import bottom_up_solver

GAUSSIAN_METHODS = ("mixed", "top-down")
_CERTAIN = 0.1  # The deviation of an upper node that has none. Its draws round to its mean.
_SMALLEST_GUESS = 0.5  # The mode of the vague law of a bottom node with no forecast is no lower.


@dataclass
class Row:
    """The base laws of one row, and the method that conditions them.

    Attributes
    ----------
    method : {"exact", "buis", "mixed", "top-down"}
    laws : BaseLaws
    uppers : GaussianUppers or None
        For the methods that take the upper nodes for Gaussian.
    tree : Tree
        That of all upper nodes.
    columns : Columns
    """

    method: str
    laws: BaseLaws
    uppers: GaussianUppers | None
    tree: Tree
    columns: Columns

    @staticmethod
    def of_means(
        means: Array, std: Array, method: str, past: CountPast, tree: Tree, columns: Columns
    ) -> "Row":
        """Read means and deviations of shape (nodes,), in which NaN is none.

        A Gaussian node's variance is that of its `std`, or else of its residuals, or else of a
        Poisson count.
        """
        constraints = columns.hierarchy.constraints
        uppers = None
        if method in GAUSSIAN_METHODS:
            variances = np.where(past.variances > 0, past.variances, np.abs(means))
            deviations = np.where(np.isnan(std), np.sqrt(variances), std)
            uppers = _known_uppers(means, deviations, past.shared, constraints)
        return Row(method, _count_laws(means, std, method, constraints), uppers, tree, columns)

    @staticmethod
    def of_draws(draws: Array, method: str, past: CountPast, tree: Tree, columns: Columns) -> "Row":
        """Read (draws, nodes). Without residuals, they show the uppers' correlations too."""
        constraints = columns.hierarchy.constraints
        laws = DrawnLaws(draws)
        uppers = None
        if method in GAUSSIAN_METHODS:
            shared = past.shared
            if shared is None:
                upper = constraints.upper
                shared = shared_errors(np.nan_to_num(draws[:, upper]) - laws.means[upper])
            means = np.where(laws.is_known, laws.means, np.nan)
            uppers = _known_uppers(means, np.sqrt(laws.variances), shared, constraints)
        return Row(method, laws, uppers, tree, columns)

    def exact_law(self) -> ExactLaw:
        """Return the reconciled law, on a tree of counts."""
        return ExactLaw(self.laws, self.tree, self.columns)

    def draw(self, draws: Array, rng: np.random.Generator) -> None:
        """Fill the (nodes, count) `draws` with reconciled ones.

        A second array of that size would cost a good part of the time.
        """
        constraints = self.columns.hierarchy.constraints
        bottom = draws[constraints.at_bottom]
        count = draws.shape[1]
        if self.method == "exact":
            self.exact_law().draw(bottom, rng)
        elif self.uppers is None:
            bottom[:] = buis_draws(self.laws, self.columns, count, rng)
        elif self.method == "mixed":
            bottom[:] = mixed_draws(self.laws, self.uppers, self.columns, count, rng)
        else:
            draw_top_down(self.laws, self.uppers, self.columns, bottom, rng)
        draws[constraints.at_bottom] = bottom  # It was a copy, unless `at_bottom` is a slice.
        draws[constraints.at_upper] = constraints.aggregation @ bottom


def _count_laws(means: Array, std: Array, method: str, constraints: Constraints) -> CountLaws:
    """Return the count laws for one row of means and deviations, in which NaN is none."""
    means = np.maximum(means, 0.0)
    variances = std**2
    missing = constraints.bottom[np.isnan(means[constraints.bottom])]
    if len(missing):
        # A vague law, which is flat at what the other forecasts leave for the node.
        guesses = np.maximum(_filled(means, constraints)[missing], _SMALLEST_GUESS)
        means[missing] = 2 * guesses
        variances[missing] = 2 * guesses + 2 * guesses**2
    if method not in GAUSSIAN_METHODS:
        # Under a sum that is surely zero, so is every part. No finite tilt would say that.
        zero_sums = (means == 0).astype(float)
        is_zero = constraints.onto_bottom(zero_sums[:, None])[:, 0] > 0
        means[is_zero] = 0.0
    return CountLaws(means, variances)


def _known_uppers(
    means: Array, deviations: Array, shared: Array | None, constraints: Constraints
) -> GaussianUppers:
    upper = constraints.upper
    is_used = ~np.isnan(means[upper]) & (constraints.leaf_counts()[upper] > 0)
    nodes = upper[is_used]
    if shared is None:
        shared = np.zeros((len(upper), 0))
    positive = np.where(deviations[nodes] > 0, deviations[nodes], _CERTAIN)
    return GaussianUppers(nodes, means[nodes], positive, shared[is_used])


def _filled(means: Array, constraints: Constraints) -> Array:
    """Return a row with a value for every node. Parts that only their sum shows share it evenly."""
    projected = bottom_up_solver(constraints).project(means[None])
    return completed_row(constraints, projected[0])


class ExactSummary:
    """Reads the tables of an `ExactLaw`. A sum of nothing has none, and is zero."""

    def __init__(self, law: ExactLaw, constraints: Constraints) -> None:
        self._law = law
        self._constraints = constraints

    def means(self) -> Array:
        means = np.zeros((self._constraints.n_nodes, 1))
        for node, values, chances in self._law.marginals():
            means[node] = values @ chances
        return self._constraints.sum_up(means).T

    def quantiles(self, probabilities: Array) -> Array:
        result = np.zeros((len(probabilities), self._constraints.n_nodes))
        for node, values, chances in self._law.marginals():
            places = np.searchsorted(np.cumsum(chances), probabilities * (1 - ROUNDING))
            result[:, node] = values.take(places, mode="clip")
        return result

    def chances(self, counts: Array) -> Array:
        result = np.zeros((len(counts), self._constraints.n_nodes))
        result[counts == 0] = 1.0
        for node, values, chances in self._law.marginals():
            result[:, node] = np.interp(counts, values, chances, left=0, right=0)
        return result


class DrawnSummary:
    """Counts the (nodes, draws) of a method that has no tables. It may sort them in place."""

    def __init__(self, draws: Array) -> None:
        self._draws = draws

    def means(self) -> Array:
        return self._draws.mean(axis=1)[None]

    def quantiles(self, probabilities: Array) -> Array:
        self._draws.sort(axis=1)
        ranks = np.ceil(probabilities * (1 - ROUNDING) * self._draws.shape[1]).astype(np.intp) - 1
        return self._draws[:, ranks].T

    def chances(self, counts: Array) -> Array:
        return np.array([(self._draws == count).mean(axis=1) for count in counts])


Summary = ExactSummary | DrawnSummary

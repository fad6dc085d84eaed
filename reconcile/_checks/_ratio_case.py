"""The data of the common checks, for a reconciler of numerators, denominators and ratios."""

import numpy as np

from reconcile._checks._case import Case
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.reconcilers import stacked_hierarchy


class RatioCase(Case):
    """A `Case` with three columns for each node, of which the third is a quotient."""

    def hierarchy_of_columns(self, given: Hierarchy) -> Hierarchy:
        return stacked_hierarchy(given)

    def draw(self, sizes: Array) -> None:
        super().draw(sizes)
        numerators, denominators, _ = np.split(self.past_actuals.mean(axis=0), 3)
        means = numerators / denominators
        ratios = slice(2 * len(means), None)
        for actual in (self.actual, self.past_actuals):
            actual[:, ratios] = _quotients(actual)
        self.deviations[ratios] = self.past_actuals[:, ratios].std(axis=0)
        for base in (self.base, self.past_base):
            noise = self.rng.normal(size=(len(base), len(means)))
            base[:, ratios] = means + self.deviations[ratios] * noise

    def moves(self) -> Array:
        """A denominator of zero rightly leaves its ratio NaN, which is no move."""
        moves = super().moves()
        _, denominators, _ = np.split(self.result, 3, axis=1)
        of_ratios = moves[:, 2 * denominators.shape[1] :]
        of_ratios[denominators == 0] = 0.0
        return moves

    def factors(self, scale: float) -> Array:
        """The measures change their units by different factors, and so the ratio does too."""
        return np.repeat([scale**2, scale, scale], self.hierarchy.n_nodes // 3)

    def require_coherent(self, rows: Array) -> None:
        super().require_coherent(rows)
        expected = rows.copy()
        expected[:, 2 * rows.shape[1] // 3 :] = _quotients(rows)
        self.require_close(rows, expected)


def _quotients(rows: Array) -> Array:
    numerators, denominators, _ = np.split(rows, 3, axis=1)
    return numerators / denominators

"""The means, quantiles and chances of one row's reconciled law: exact, or from draws.

Means have shape (1, nodes), quantiles (probabilities, nodes) and chances (counts, nodes). A
quantile is the least count that reaches its probability.
"""

import numpy as np

from reconcile.linalg import ROUNDING, Array, Constraints
from reconcile.probabilistic.conditioning._exact import ExactLaw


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

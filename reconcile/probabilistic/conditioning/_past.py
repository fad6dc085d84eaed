"""What `ConditioningReconciler` learns from a history, and its choice of method."""

from dataclasses import dataclass

import numpy as np

from reconcile._migration import Stored
from reconcile._validation import History
from reconcile.linalg import Array, Constraints
from reconcile.metrics import column_means
from reconcile.probabilistic.conditioning._tree import Tree
from reconcile.probabilistic.conditioning._uppers import shared_errors

# Sums with a larger variance, which is that of a Poisson count of 100, are taken for continuous.
_LARGE_VARIANCE = 100.0


@dataclass(frozen=True)
class CountPast(Stored):
    """The sizes of the past errors, and the correlations of those of the upper nodes.

    Attributes
    ----------
    variances : array of shape (nodes,)
        The mean squared residuals, or NaN.
    shared : array of shape (upper, rank), or None
        The `shared_errors` of the upper nodes, if there were residuals.
    has_large_sums : bool or None
        Whether the upper nodes are taken for continuous. None if there were no residuals.
    """

    variances: Array
    shared: Array | None
    has_large_sums: bool | None

    @staticmethod
    def learn(history: History, constraints: Constraints) -> "CountPast":
        """Learn from the residuals, if there are any."""
        upper = constraints.upper
        residuals = history.residuals
        if residuals is not None:
            variances = column_means(residuals**2)
            shared = shared_errors(residuals[:, upper])
            return CountPast(variances, shared, are_large(variances[upper]))
        unknown = np.full(constraints.n_nodes, np.nan)
        return CountPast(unknown, None, None)


def are_large(variances: Array) -> bool:
    """Tell whether most upper nodes, with these variances or NaN, are as good as continuous."""
    known = variances[~np.isnan(variances)]
    return bool(len(known) and np.median(known) >= _LARGE_VARIANCE)


def suitable_method(tree: Tree, *, has_large_sums: bool) -> str:
    """Return the method for a structure, and for upper nodes that are continuous or are counts."""
    if tree.crossing and has_large_sums:
        return "mixed"
    if tree.crossing:
        return "buis"
    if has_large_sums:
        return "top-down"
    return "exact"

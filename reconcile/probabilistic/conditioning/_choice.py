"""Which method of conditioning suits the past errors, the structure and the draws."""

from dataclasses import dataclass

import numpy as np

from reconcile._messages import warn
from reconcile._migration import Stored
from reconcile._steps import Columns, History
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array, Constraints, Mask, chunks
from reconcile.metrics import column_means
from reconcile.probabilistic.conditioning._exact import Tree, nested_sums
from reconcile.probabilistic.conditioning._top_down import shared_errors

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


def warn_of_negative_means(means: Array, is_count: Mask, columns: Columns) -> None:
    """Warn of the nodes with count laws that have a negative mean in (rows, nodes)."""
    nodes = np.flatnonzero(is_count & (means < 0).any(axis=0))
    if not len(nodes):
        return
    message = (
        f"The forecasts of {columns.listed(nodes)} are negative, which no count is, so they are "
        "taken for zero. If they are no counts, use GaussianReconciler."
    )
    warn(AssumptionWarning(message, kind="negative_count", subject=columns.subject(nodes)))


def method_for_draws(given: str, past: CountPast, draws: Array, columns: Columns) -> str:
    """Return the method for (draws, rows, nodes), or raise if the `given` one cannot take them."""
    constraints = columns.hierarchy.constraints
    is_count = _are_counts(draws, columns)
    if given == "auto":
        tree = nested_sums(constraints)
        if not is_count[constraints.bottom].all():
            return "buis"
        has_large_sums = past.has_large_sums
        if has_large_sums is None:
            has_large_sums = are_large(draws[:, 0, constraints.upper].var(axis=0))
        return suitable_method(tree, has_large_sums=has_large_sums or not is_count.all())

    if given == "top-down":
        is_count[constraints.upper] = True
    if given in ("exact", "top-down") and not is_count.all():
        raise ValueError(
            f"method={given!r} needs counts, but the draws of "
            f"{columns.listed(np.flatnonzero(~is_count))} are not all whole and non-negative. "
            "Use method='auto', which chooses one that takes them."
        )
    return given


def _are_counts(draws: Array, columns: Columns) -> Mask:
    """Mark the nodes whose draws are counts or absent. Raise for any other kind of gap."""
    n_missing = np.zeros(draws.shape[1:], dtype=np.intp)
    is_count = np.ones(draws.shape[2], dtype=bool)
    for part in chunks(len(draws), draws[0].size, least=1):
        values = draws[part]
        n_missing += np.isnan(values).sum(axis=0)
        is_count &= ~((values < 0) | (values > np.floor(values))).any(axis=(0, 1))
    is_absent = n_missing == len(draws)
    is_absent[:, columns.hierarchy.bottom] = False
    with_gaps = np.flatnonzero(((n_missing > 0) & ~is_absent).any(axis=0))
    if len(with_gaps):
        raise ValueError(
            f"The draws of {columns.listed(with_gaps)} have NaN. Only an upper node may have "
            "none, and all of its draws in that row must then be NaN."
        )
    return is_count

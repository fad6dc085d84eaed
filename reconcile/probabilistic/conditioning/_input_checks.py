"""Checks that forecasts and draws suit the laws that conditioning gives them."""

import numpy as np

from reconcile._messages import warn
from reconcile._validation import Columns
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array, Mask, chunks
from reconcile.probabilistic.conditioning._past import CountPast, are_large, suitable_method
from reconcile.probabilistic.conditioning._tree import nested_sums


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

"""Keeps one spike in the history from sizing the intervals of the quiet nodes that it reached."""

import numpy as np
from scipy.special import ndtri

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.probabilistic.errors._error_table import root_mean_squares

# A node's errors may be this many times as large as expected, which leaves room for chance.
_ALLOWANCE = 1.25
# A deviation that spikes cannot move: the size that 9 errors in 10 stay within, over that of a
# standard Gaussian.
_TYPICAL_SHARE = 0.9
_GAUSSIAN_TYPICAL_SIZE = ndtri(0.95)


def shrink_spill(errors: Array, base_deviations: Array, hierarchy: Hierarchy) -> None:
    """Scale down, in place, the errors of the nodes that are large only through a few rows.

    Reconciling spreads a spike in one node over others. So a node may be far worse than its base
    forecast, and than the rest of its level, only if it often is.

    `errors` has shape (rows, nodes), and `base_deviations` has shape (nodes,).
    """
    deviations = root_mean_squares(errors)
    allowed = np.empty(len(deviations))
    for nodes in hierarchy.labels.levels.values():
        level_ratio = float(np.median(deviations[nodes] * reciprocal(base_deviations[nodes])))
        allowed[nodes] = _ALLOWANCE * max(level_ratio, 1.0) * base_deviations[nodes]
    suspects = np.flatnonzero(deviations > allowed)
    if not len(suspects):
        return

    typical_sizes = np.nanquantile(np.abs(errors[:, suspects]), _TYPICAL_SHARE, axis=0)
    typical_deviations = typical_sizes / _GAUSSIAN_TYPICAL_SIZE
    largest = np.maximum(allowed[suspects], _ALLOWANCE * typical_deviations)
    errors[:, suspects] *= np.minimum(largest / deviations[suspects], 1.0)

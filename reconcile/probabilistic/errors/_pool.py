"""Resampling of rows that have gaps."""

import numpy as np

from reconcile.covariance import borrowed, node_moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps


class ResidualPool:
    """Rows of residuals to draw from, with their gaps filled afresh each time.

    A gap gets one of the same node's known residuals. A node with none gets Gaussian errors, with
    a variance borrowed from its level. `BootstrapReconciler` and `HeldOut` make one.

    Attributes
    ----------
    rows : array of shape (rows, nodes)
        The residuals, without the rows that are all NaN.
    """

    def __init__(self, residuals: Array, hierarchy: Hierarchy) -> None:
        self._deviations = usual_deviations(residuals, hierarchy)
        self.rows = residuals[~np.isnan(residuals).all(axis=1)]
        self._counts = (~np.isnan(self.rows)).sum(axis=0)
        # Sorting puts each node's known residuals first, and NaN last.
        self._observed: Array | None = None
        if has_gaps(self.rows):
            self._observed = np.sort(self.rows, axis=0)

    def take(self, rows: Array, rng: np.random.Generator) -> Array:
        """Return the rows at these positions, without gaps, of shape (*rows.shape, nodes)."""
        errors = self.rows[rows]
        if self._observed is None:
            return errors
        is_missing = np.isnan(errors)
        nodes = np.nonzero(is_missing)[-1]
        picks = rng.integers(np.maximum(self._counts[nodes], 1))
        resampled = self._observed[picks, nodes]
        invented = self._deviations[nodes] * rng.standard_normal(len(nodes))
        errors[is_missing] = np.where(self._counts[nodes] > 0, resampled, invented)
        return errors


def usual_deviations(residuals: Array, hierarchy: Hierarchy) -> Array:
    """Return each node's root mean square residual. A node with none borrows from its level."""
    variances = node_moments(residuals, centre=False).variances
    return np.sqrt(borrowed(variances, hierarchy))

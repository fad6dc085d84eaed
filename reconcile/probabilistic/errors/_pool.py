"""Resampling of rows that have gaps."""

import numpy as np

from reconcile.covariance import borrowed, node_moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps


class ResidualPool:
    """Rows of residuals to draw from, with their gaps filled afresh each time."""

    def __init__(self, residuals: Array, hierarchy: Hierarchy) -> None:
        self._deviations = np.sqrt(borrowed(node_moments(residuals, False).variances, hierarchy))
        self.rows = residuals[~np.isnan(residuals).all(axis=1)]
        self._counts = (~np.isnan(self.rows)).sum(axis=0)
        self._observed = np.sort(self.rows, axis=0) if has_gaps(self.rows) else None  # NaN is last.

    def take(self, rows: Array, rng: np.random.Generator) -> Array:
        errors = self.rows[rows]
        if self._observed is not None:
            missing = np.isnan(errors)
            nodes = np.nonzero(missing)[-1]
            own = self._observed[rng.integers(np.maximum(self._counts[nodes], 1)), nodes]
            invented = self._deviations[nodes] * rng.standard_normal(len(nodes))
            errors[missing] = np.where(self._counts[nodes] > 0, own, invented)
        return errors

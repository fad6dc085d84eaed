"""The one Gaussian law that the mixed and top-down methods give to all upper nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from reconcile.covariance import ShrinkageCovariance
from reconcile.linalg import Array, LowRankMatrix, reciprocal, row_squares

_SMALLEST_OWN_SHARE = 1e-6  # Of a node's variance. It keeps the covariance definite.


def shared_errors(errors: Array) -> Array:
    """Return the (nodes, rank) F for which `shr` of (rows, nodes) has the correlations F F'.

    Its diagonal aside, that is. A gap counts as an error of zero.
    """
    errors = errors[~np.isnan(errors).all(axis=1)]
    has_errors = ~np.isnan(errors).all(axis=0)
    if len(errors) < 2 or has_errors.sum() < 2:
        return np.zeros((errors.shape[1], 0))
    shrinkage = float(ShrinkageCovariance().fit(errors[:, has_errors]).shrinkage_)
    factor = np.nan_to_num(errors.T)
    factor *= reciprocal(np.sqrt(row_squares(factor)))[:, None]
    if factor.shape[1] > len(factor):  # The same product, from fewer columns.
        factor = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return np.sqrt(1 - shrinkage) * factor


@dataclass
class GaussianUppers:
    """The joint law of the upper nodes that have a forecast.

    Attributes
    ----------
    nodes : array of positions
    means, deviations : arrays of the same shape
        The deviations are positive.
    shared : array of shape (those nodes, rank)
        Their rows of `shared_errors`.
    """

    nodes: Array
    means: Array
    deviations: Array
    shared: Array

    @cached_property
    def _own_shares(self) -> Array:
        return np.maximum(1 - row_squares(self.shared), _SMALLEST_OWN_SHARE)

    def covariance(self) -> LowRankMatrix:
        """Return the covariance, in the units of the data."""
        factor = self.deviations[:, None] * self.shared
        return LowRankMatrix(self.deviations**2 * self._own_shares, factor)

    def log_densities(self, values: Array) -> Array:
        """Return the log density, up to a constant, of each column of (those nodes, draws)."""
        own = np.sqrt(self._own_shares)[:, None]
        scores = (values - self.means[:, None]) / (self.deviations[:, None] * own)
        # The scores have the covariance I + U diag(s²) U', whose inverse is known by its parts.
        directions, sizes, _ = np.linalg.svd(self.shared / own, full_matrices=False)
        along = directions.T @ scores
        across = scores - directions @ along
        return -(row_squares(across.T) + (1 / (1 + sizes**2)) @ along**2) / 2

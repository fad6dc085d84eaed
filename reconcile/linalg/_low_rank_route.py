"""The projection for W = D + F F', by the Woodbury identity on the projection for D."""

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from reconcile.linalg._arrays import Array, chunks, dense, reciprocal, row_squares
from reconcile.linalg._matrices import LowRankMatrix
from reconcile.linalg._projection import Projection, RegularProjection, propagated_variance

_ROUNDING = 1e-14  # Eigenvalues of the Gram matrix below this share of the largest are noise.
_CHOLESKY_UP_TO = 1e7  # Beyond this trace, that noise would show beside the identity.


class FactorWeights:
    """Solves (prior I + F' Q F) a = r, for the weights a of the common factors."""

    def __init__(self, gram: Array, prior: float) -> None:
        self._root = self._inverse_root = None
        if prior and np.trace(gram) < _CHOLESKY_UP_TO:
            gram[np.diag_indices_from(gram)] += prior
            self._root = cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
            return
        # No gap reveals a null direction, so its weight stays zero rather than noise over noise.
        values, vectors = np.linalg.eigh(gram)
        self._seen = values > _ROUNDING * np.sqrt(len(values)) * values[-1]
        self._inverse_root = vectors * reciprocal(np.sqrt(prior + values * self._seen))

    def solve(self, rhs: Array) -> Array:
        if self._inverse_root is None:
            return cho_solve((self._root, True), rhs, check_finite=False)
        seen = self._inverse_root[:, self._seen]
        return seen @ (seen.T @ rhs)

    def covariance_root(self) -> Array:
        """Return R, where R R' is the covariance of the weights given the gaps."""
        if self._inverse_root is not None:
            return self._inverse_root
        assert self._root is not None
        return solve_triangular(self._root, np.eye(len(self._root)), lower=True).T


class LowRankProjection(Projection):
    """Takes out the common factors that best explain the gaps, then projects with D.

    With `limit`, W is F F' alone and `base` is the projection for the identity. That gives the
    limit for W + εI without ever dividing by ε.
    """

    def __init__(
        self, base: RegularProjection, covariance: LowRankMatrix, *, limit: bool = False
    ) -> None:
        super().__init__(base.constraints, covariance)
        self.singular = limit
        self._base = base
        self._factor = covariance._factor
        self._weights = FactorWeights(base.gram(self._factor), prior=0.0 if limit else 1.0)

    def apply(self, columns: Array) -> Array:
        weights = self._weights.solve(self._factor.T @ self._base.pull(columns))
        common = self._factor @ weights
        return self._base.apply(np.subtract(columns, common, out=common))

    def variance(self) -> Array:
        if self.singular:
            return propagated_variance(self.apply, self.covariance)
        variance = self._base.variance()
        root = self._weights.covariance_root()
        for part in chunks(root.shape[1], len(variance)):
            variance += row_squares(self._base.apply(dense(self._factor @ root[:, part])))
        return variance

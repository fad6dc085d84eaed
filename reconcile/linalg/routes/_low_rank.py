"""The projection for W = D + F F', by the Woodbury identity on the projection for D."""

import numpy as np

from reconcile.linalg._arrays import Array, chunks, reciprocal, row_squares
from reconcile.linalg.factors._dense import inverse_cholesky
from reconcile.linalg.matrices._plain import LowRankMatrix
from reconcile.linalg.routes._projection import Projection, RegularProjection, propagated_variance

_ROUNDING = 1e-14  # Eigenvalues of the Gram matrix below this share of the largest are noise.
_CHOLESKY_UP_TO = 1e7  # Beyond this trace, that noise would show beside the identity.


class FactorWeights:
    """Solves (prior I + F' Q F) a = r, for the weights a of the common factors.

    `root` times its transpose is the covariance of those weights, given the gaps.
    """

    def __init__(self, gram: Array, prior: float) -> None:
        if prior and np.trace(gram) < _CHOLESKY_UP_TO:
            gram[np.diag_indices_from(gram)] += prior
            self.root = self._seen = inverse_cholesky(gram).T
            return
        # No gap reveals a null direction, so its weight stays zero rather than noise over noise.
        values, vectors = np.linalg.eigh(gram)
        seen = values > _ROUNDING * np.sqrt(len(values)) * values[-1]
        self.root = vectors * reciprocal(np.sqrt(prior + values * seen))
        self._seen = self.root[:, seen]

    def solve(self, rhs: Array) -> Array:
        return self._seen @ (self._seen.T @ rhs)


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
        self._factors = covariance
        self._weights = FactorWeights(covariance.gram(base), prior=0.0 if limit else 1.0)

    def apply(self, columns: Array) -> Array:
        weights = self._weights.solve(self._factors.gather(self._base.pull(columns)))
        common = self._factors.spread(weights)
        return self._base.apply(np.subtract(columns, common, out=common))

    def covariance_times(self, columns: Array) -> Array:
        if self.singular:
            return super().covariance_times(columns)
        # M W = M_D D + (M_D F) K (M_D F)', which reads the factor twice rather than four times.
        diagonal = self._base.covariance @ columns
        weights = self._weights.root.T @ self._factors.gather(columns - self._base.pull(diagonal))
        diagonal += self._factors.spread(self._weights.root @ weights)
        return self._base.apply(diagonal)

    def variance(self) -> Array:
        if self.singular:
            return propagated_variance(self.apply, self.covariance)
        variance = self._base.variance()
        root = self._weights.root
        for part in chunks(root.shape[1], len(variance)):
            variance += row_squares(self._base.apply(self._factors.spread(root[:, part])))
        return variance

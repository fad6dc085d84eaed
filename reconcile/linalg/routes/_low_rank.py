"""The projection for W = D + F F', by the Woodbury identity on the projection for D."""

import numpy as np

from reconcile.linalg._arrays import Array, chunks, dense, reciprocal, row_squares
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.factors._dense import SINGULAR_BELOW, inverse_cholesky
from reconcile.linalg.matrices._distributed import DistributedMatrix
from reconcile.linalg.matrices._plain import LowRankMatrix
from reconcile.linalg.routes._projection import Projection, RegularProjection, propagated_variance
from reconcile.linalg.routes._sparse import SparseProjection

_ROUNDING = 1e-14  # Eigenvalues of the Gram matrix below this share of the largest are noise.
_CHOLESKY_UP_TO = 1e7  # Beyond this trace, that noise would show beside the identity.


class FactorWeights:
    """Solves (prior I + F' Q F) a = r, for the weights a of the common factors.

    `root` times its transpose is the covariance of those weights, given the gaps.
    """

    def __init__(self, gram: Array, prior: float, noise: float) -> None:
        if prior and np.trace(gram) < _CHOLESKY_UP_TO:
            gram[np.diag_indices_from(gram)] += prior
            self.root = self._seen = inverse_cholesky(gram).T
            return
        # No gap reveals a null direction, so its weight stays zero rather than noise over noise.
        values, vectors = np.linalg.eigh(gram)
        seen = values > max(_ROUNDING * np.sqrt(len(values)) * values[-1], noise)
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
        gram = covariance.gram(base)
        # Residuals that add up leave gaps of rounding error alone, however these compare.
        noise = limit * SINGULAR_BELOW * covariance.diagonal().mean()
        self._weights = FactorWeights(gram, 0.0 if limit else 1.0, noise)
        self._factor_multipliers: Array | None = None

    def apply(self, columns: Array) -> Array:
        weights = self._weights.solve(self._factors.gather(self._base.pull(columns)))
        common = self._factors.spread(weights)
        return self._base.apply(np.subtract(columns, common, out=common))

    def pull(self, columns: Array) -> Array:
        weights = self._weights.solve(self._factors.gather(self._base.pull(columns)))
        return self._base.pull(columns - self._factors.spread(weights))

    def transposed(self, columns: Array) -> Array:
        pulled = self._base.transposed(columns)
        common = self._factors.spread(self._weights.solve(self._factors.gather(pulled)))
        return pulled - self._base.pull(common)

    def precision_among(self, nodes: Array) -> Operator | None:
        pulled, precision = self._pulled_factor(nodes), self._base.precision_among(nodes)
        if pulled is None or precision is None:
            return None
        pulled = pulled @ self._weights.root
        return lambda columns: precision(columns) - pulled @ (pulled.T @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        if (pulled := self._pulled_factor(nodes)) is None:
            return super().covariance_among(nodes)
        left = dense(self._factors.factor[nodes]) - self._factors.variances[nodes, None] * pulled
        left, diagonal = left @ self._weights.root, self._base.covariance_among(nodes)
        return lambda columns: diagonal(columns) + left @ (left.T @ columns)

    def _pulled_factor(self, nodes: Array) -> Array | None:
        """Return some rows of Q F, for the Q of the diagonal, where that is quick."""
        base, is_remote = self._base, isinstance(self._factors, DistributedMatrix)
        if self.singular or is_remote or not isinstance(base, SparseProjection):
            return None
        if self._factor_multipliers is None:
            self._factor_multipliers = base.normal.solve(
                dense(base.equations @ self._factors.factor)
            )
        return base.equations[:, nodes].T @ self._factor_multipliers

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

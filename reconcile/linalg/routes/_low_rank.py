"""The projection for W = D + F F', by the Woodbury identity on the projection for D.

The errors are F a + e, where a holds the weights of the common factors and e is independent. With
M_D and Q_D for the diagonal D alone, the weights that best explain the gaps of y are

    a = K F' Q_D y,  where K = (I + F' Q_D F)⁻¹,

and then M y = M_D (y − F a).
"""

import numpy as np

from reconcile.linalg._arrays import (
    LAST_DIGITS,
    Array,
    chunks,
    dense,
    reciprocal,
    require_memory,
    row_squares,
)
from reconcile.linalg._factors import SINGULAR_BELOW, Operator, inverse_cholesky
from reconcile.linalg.matrices._distributed import (
    DistributedMatrix,
    factor_gaps,
    factor_times,
    factor_transposed_times,
)
from reconcile.linalg.matrices._plain import LowRankMatrix
from reconcile.linalg.routes._projection import (
    Projection,
    RegularProjection,
    SparseProjection,
    propagated_variance,
)

_LARGEST_CHOLESKY_TRACE = 1e7  # Beyond this trace, that error would show beside the identity.


class LowRankProjection(Projection):
    """Takes out the common factors that best explain the gaps, then projects with D.

    Parameters
    ----------
    base : RegularProjection
        The projection for D.
    covariance : LowRankMatrix
    limit : bool
        Says that W is F F' alone, and that `base` is the projection for the identity. That gives
        the limit for W + εI without ever dividing by ε.
    """

    covariance: LowRankMatrix

    def __init__(
        self, base: RegularProjection, covariance: LowRankMatrix, *, limit: bool = False
    ) -> None:
        super().__init__(base.constraints, covariance)
        self.singular = limit
        self._base = base
        self._factor_multipliers: Array | None = None
        if isinstance(covariance, DistributedMatrix):
            gram = _distributed_gram(base, covariance)
        else:
            gram = base.gram(covariance.factor)
        if limit:
            # Residuals that add up leave gaps of rounding error alone. Even the largest eigenvalue
            # is then noise, which only a comparison with the variances can show.
            noise = SINGULAR_BELOW * covariance.diagonal().mean()
            self._weights = _FactorWeights(gram, prior=0.0, noise=noise)
        else:
            self._weights = _FactorWeights(gram, prior=1.0, noise=0.0)

    def _best_weights(self, forces: Array) -> Array:
        """Return K F' @ forces, of shape (rank, k)."""
        return self._weights.solve(factor_transposed_times(self.covariance, forces))

    def _without_common_part(self, columns: Array) -> Array:
        """Return y − F a, for each column y."""
        weights = self._best_weights(self._base.precision_times(columns))
        common = factor_times(self.covariance, weights)
        return np.subtract(columns, common, out=common)

    def apply(self, columns: Array) -> Array:
        return self._base.apply(self._without_common_part(columns))

    def precision_times(self, columns: Array) -> Array:
        """Return Q @ columns, for the Q of the whole W."""
        return self._base.precision_times(self._without_common_part(columns))

    def transposed(self, columns: Array) -> Array:
        by_base = self._base.transposed(columns)
        common = factor_times(self.covariance, self._best_weights(by_base))
        return by_base - self._base.precision_times(common)

    def precision_among(self, nodes: Array) -> Operator | None:
        # Q = Q_D − (Q_D F) K (Q_D F)'.
        factor_forces = self._factor_forces(nodes)
        base_precision = self._base.precision_among(nodes)
        if factor_forces is None or base_precision is None:
            return None
        root = factor_forces @ self._weights.root
        return lambda columns: base_precision(columns) - root @ (root.T @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        # M W = M_D D + (M_D F) K (M_D F)', where M_D F = F − D Q_D F.
        factor_forces = self._factor_forces(nodes)
        if factor_forces is None:
            return super().covariance_among(nodes)
        variances = self.covariance.variances[nodes, None]
        root = dense(self.covariance.factor[nodes]) - variances * factor_forces
        root = root @ self._weights.root
        base_covariance = self._base.covariance_among(nodes)
        return lambda columns: base_covariance(columns) + root @ (root.T @ columns)

    def _factor_forces(self, nodes: Array) -> Array | None:
        """Return the rows of Q_D F at `nodes`, or None if that is not quick."""
        base = self._base
        is_remote = isinstance(self.covariance, DistributedMatrix)
        if self.singular or is_remote or not isinstance(base, SparseProjection):
            return None
        if self._factor_multipliers is None:
            gaps = dense(base.equations @ self.covariance.factor)
            self._factor_multipliers = base.normal.solve(gaps)
        return base.equations[:, nodes].T @ self._factor_multipliers

    def covariance_times(self, columns: Array) -> Array:
        if self.singular:
            return super().covariance_times(columns)
        # M W = M_D (D + F K (M_D F)'), which reads the factor twice rather than four times.
        root = self._weights.root
        product = self._base.covariance @ columns
        weights = root.T @ factor_transposed_times(
            self.covariance, columns - self._base.precision_times(product)
        )
        product += factor_times(self.covariance, root @ weights)
        return self._base.apply(product)

    def variance(self) -> Array:
        if self.singular:
            return propagated_variance(self.apply, self.covariance)
        variance = self._base.variance()
        root = self._weights.root
        for chunk in chunks(root.shape[1], len(variance)):
            variance += row_squares(self._base.apply(factor_times(self.covariance, root[:, chunk])))
        return variance


class _FactorWeights:
    """Solves (prior I + gram) a = rhs, for the weights a of the common factors.

    Parameters
    ----------
    gram : array of shape (rank, rank)
        F' Q_D F. It may be overwritten.
    prior : float
        1, or 0 for the limit in which D vanishes.
    noise : float
        Eigenvalues of `gram` up to this count as zero.

    Attributes
    ----------
    root : array of shape (rank, rank)
        `root @ root.T` is K, the covariance of the weights once the gaps are known.
    """

    def __init__(self, gram: Array, prior: float, noise: float) -> None:
        if prior and np.trace(gram) < _LARGEST_CHOLESKY_TRACE:
            gram[np.diag_indices_from(gram)] += prior
            self.root = inverse_cholesky(gram).T
            self._revealed_root = self.root
            return
        # No gap reveals a null direction, so its weight stays zero rather than noise over noise.
        eigenvalues, vectors = np.linalg.eigh(gram)
        rounding = LAST_DIGITS * np.sqrt(len(eigenvalues)) * eigenvalues[-1]
        is_revealed = eigenvalues > max(rounding, noise)
        self.root = vectors * reciprocal(np.sqrt(prior + eigenvalues * is_revealed))
        self._revealed_root = self.root[:, is_revealed]

    def solve(self, rhs: Array) -> Array:
        return self._revealed_root @ (self._revealed_root.T @ rhs)


def _distributed_gram(base: RegularProjection, covariance: DistributedMatrix) -> Array:
    """Return F' Q_D F for a factor on a cluster, from its gaps C F alone.

    Columns that hold C F at the upper nodes, and zeros at the bottom, have the same gaps as F.
    """
    upper = base.constraints.upper
    rank = covariance.factor.shape[1]
    require_memory(
        len(upper) * rank,
        f"The residuals' gaps at {len(upper):,} upper nodes",
        "Use fewer rows of residuals, or 'wlsv'.",
    )
    gaps = factor_gaps(covariance, base.constraints.matrix)
    gram = np.empty((rank, rank))
    for chunk in chunks(rank, covariance.shape[0]):
        same_gaps = np.zeros((covariance.shape[0], chunk.stop - chunk.start))
        same_gaps[upper] = gaps[:, chunk]
        gram[:, chunk] = gaps.T @ base.precision_times(same_gaps)[upper]
    return gram

"""Three ways to find the shrinkage intensity λ: two formulas, and cross-validation.

"auto" is Schäfer and Strimmer's. Let Z hold N rows of errors, with each node divided by its
deviation, and let r = Z'Z / N. Then

    λ = Σ_{i≠j} v_ij / Σ_{i≠j} r_ij²,   v_ij = (Σ_t z_ti² z_tj² − N r_ij²) / (N (N − 1)),

clipped to [0, 1]. v_ij is the variance of r_ij, so λ is the share of the correlations that is
noise. The sums over pairs follow from four totals, none of which needs a (nodes, nodes) matrix.

With a half-life, the means over rows are weighted, and N − 1 counts the effective rows.

"oasd" is Ando and Xiao's. For the sample covariance V of N rows,

    λ = min(1, (a + c) / (N a)),   a = Σ_{i≠j} V_ij²,   c = Σ_{i≠j} V_ii V_jj.

It works on covariances and not on correlations, so the largest nodes decide it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile._messages import silenced
from reconcile.covariance._moments import Averaging, Moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Solver,
    StructuredMatrix,
    chunks,
    known_errors,
    reciprocal,
    row_squares,
)
from reconcile.metrics import mean_of, relative_logs

# Both sides of the fraction are differences of large sums. A difference below this share of its
# sum is taken for zero: it is within a few hundred rounding errors of that.
_ROUNDING = 1e-13
# Each pass over the errors adds a whole Gram matrix, so passes must not shorten as that grows.
# Their length is chosen as if its side were at most this.
_LARGEST_SIDE_COUNTED = 512

# The values of λ to try. Steps shrink towards zero, where a small change of λ matters most. Zero is
# left out, as its matrix can be singular. The largest is first, so a tie goes to the safer value.
_CANDIDATES = (1.0, 0.8, 0.6, 0.4, 0.25, 0.15, 0.08, 0.03, 0.01, 0.001)
_N_FOLDS = 5  # The default of scikit-learn.
_FEWEST_ROWS = 3  # With one held out, two are left: the fewest that give a centred variance.


class PairSums(NamedTuple):
    """The four totals of standardised errors z that λ follows from, each of shape (blocks,).

    Attributes
    ----------
    all_pairs : Σ_t (Σ_i z_ti²)², which is z_ti² z_tj² summed over all rows and pairs of nodes
    same_node : Σ_t Σ_i z_ti⁴, the part of that with i = j
    off_diagonal : the sum of squares of Z'Z off its diagonal
    on_diagonal : the sum of squares of Z'Z on its diagonal
    """

    all_pairs: Array
    same_node: Array
    off_diagonal: Array
    on_diagonal: Array

    def intensity(self, averaging: Averaging) -> Array:
        """Return λ for each block. It is 1 where it is undefined: one row, or no correlation."""
        total = averaging.total
        n_rows = averaging.effective_rows
        noise = total * (self.all_pairs - self.same_node) - self.off_diagonal
        noise = np.where(noise > _ROUNDING * total * self.all_pairs, noise, 0.0)
        ratio = noise * reciprocal((n_rows - 1) * self.off_diagonal)
        is_correlated = self.off_diagonal > _ROUNDING * self.on_diagonal
        is_defined = is_correlated & (n_rows > 1)
        return np.where(is_defined, np.minimum(ratio, 1.0), 1.0)


def intensities(
    errors: Array, moments: Moments, shrinkage: float | str, averaging: Averaging
) -> Array:
    """Return λ, of shape (blocks,), for errors of shape (blocks, nodes, rows).

    It is `shrinkage` itself if that is a number. A name says how to estimate it for each block.
    """
    n_blocks, n_nodes, n_rows = errors.shape
    if not isinstance(shrinkage, str):
        return np.full(n_blocks, float(shrinkage))
    variances = np.nan_to_num(moments.variances).reshape(n_blocks, n_nodes)
    estimates = np.empty(n_blocks)
    if shrinkage == "oasd":
        for block in range(n_blocks):
            estimates[block] = _oracle_intensity(errors[block], variances[block], averaging)
        return estimates
    for blocks in chunks(n_blocks, n_nodes * n_rows):
        sums = _pair_sums(errors[blocks], variances[blocks], averaging.weights)
        estimates[blocks] = sums.intensity(averaging)
    return estimates


def _pair_sums(errors: Array, variances: Array, weights: Array | None) -> PairSums:
    """Total (blocks, nodes, rows) errors, whose variances have shape (blocks, nodes).

    Z'Z and Z Z' have the same sum of squares, so only the smaller of the two is built.
    The errors hold the roots of any row `weights`, so their fourth powers hold each weight once
    too often.
    """
    _, n_nodes, n_rows = errors.shape
    scales = np.sqrt(reciprocal(variances))[:, :, None]
    if n_nodes > n_rows:
        return _sums_by_nodes(errors, scales, weights)
    return _sums_by_rows(errors, scales, weights)


def _sums_by_nodes(errors: Array, scales: Array, weights: Array | None) -> PairSums:
    """Pass over a few nodes at a time, and build Z Z', of shape (rows, rows), for each block."""
    n_blocks, n_nodes, n_rows = errors.shape
    gram = np.zeros((n_blocks, n_rows, n_rows))
    squares_by_row = np.zeros((n_blocks, n_rows))
    same_node = np.zeros(n_blocks)
    on_diagonal = np.zeros(n_blocks)
    for nodes in chunks(n_nodes, n_blocks * min(n_rows, _LARGEST_SIDE_COUNTED)):
        z = errors[:, nodes] * scales[:, nodes]
        gram += z.swapaxes(1, 2) @ z
        z *= z
        on_diagonal += row_squares(z.sum(axis=2))
        if weights is not None:
            z /= np.sqrt(weights)
        squares_by_row += z.sum(axis=1)
        same_node += row_squares(z.reshape(n_blocks, -1))
    off_diagonal = row_squares(gram.reshape(n_blocks, -1)) - on_diagonal
    return PairSums(row_squares(squares_by_row), same_node, off_diagonal, on_diagonal)


def _sums_by_rows(errors: Array, scales: Array, weights: Array | None) -> PairSums:
    """Pass over a few rows at a time, and build Z'Z, of shape (nodes, nodes), for each block."""
    n_blocks, n_nodes, n_rows = errors.shape
    gram = np.zeros((n_blocks, n_nodes, n_nodes))
    squares_by_row = np.zeros((n_blocks, n_rows))
    same_node = np.zeros(n_blocks)
    for rows in chunks(n_rows, n_blocks * min(n_nodes, _LARGEST_SIDE_COUNTED)):
        z = errors[:, :, rows] * scales
        gram += z @ z.swapaxes(1, 2)
        z *= z
        if weights is not None:
            z /= np.sqrt(weights[rows])
        squares_by_row[:, rows] = z.sum(axis=1)
        same_node += row_squares(z.reshape(n_blocks, -1))
    on_diagonal = row_squares(np.diagonal(gram, axis1=1, axis2=2))
    off_diagonal = row_squares(gram.reshape(n_blocks, -1)) - on_diagonal
    return PairSums(row_squares(squares_by_row), same_node, off_diagonal, on_diagonal)


def _oracle_intensity(errors: Array, variances: Array, averaging: Averaging) -> float:
    """Return λ for (nodes, rows) errors, whose variances have shape (nodes,).

    λ is 1 where no two nodes covary.
    """
    divisor = averaging.divisor
    n_rows = averaging.effective_rows
    largest = variances.max()
    if largest == 0 or divisor <= 0:
        return 1.0
    # Fourth powers would overflow long before the variances do, so all is in units of the largest.
    shares = variances / largest
    variance_products = 2 * shares[1:] @ np.cumsum(shares[:-1])
    scale = 1 / np.sqrt(largest * divisor)
    squared_covariances = _off_diagonal_squares(errors, scale, int(variances.argmax()))
    if squared_covariances <= 0:
        return 1.0
    return min(1.0, (squared_covariances + variance_products) / (n_rows * squared_covariances))


def _off_diagonal_squares(errors: Array, scale: float, largest_node: int) -> float:
    """Return the sum of squares of Z Z' off its diagonal, for Z = `scale` × errors.

    With more nodes than rows, that is the sum for the smaller Z'Z, less the diagonal's part. The
    largest node could drown all others in that difference, so its pairs are summed apart.
    """
    n_nodes, n_rows = errors.shape
    if n_nodes <= n_rows:
        products = errors @ errors.T * scale**2
        np.fill_diagonal(products, 0.0)
        return float(np.sum(products**2))

    largest_errors = errors[largest_node] * scale
    gram = np.zeros((n_rows, n_rows))
    on_diagonal = 0.0
    for nodes in chunks(n_nodes, n_rows):
        z = errors[nodes] * scale
        if nodes.start <= largest_node < nodes.stop:
            z[largest_node - nodes.start] = 0.0
        gram += z.T @ z
        on_diagonal += np.sum(row_squares(z) ** 2)
    with_largest = largest_errors @ gram @ largest_errors
    return float(np.sum(gram**2) - on_diagonal + 2 * with_largest)


def cross_validated_shrinkage(
    estimate: Callable[[Array, float], StructuredMatrix], residuals: Array, hierarchy: Hierarchy
) -> float | str:
    """Return the λ with the lowest AvgRelMSE on held-out blocks of rows, after reconciling.

    Parameters
    ----------
    estimate : function of (residuals, λ)
        Returns the covariance of some of the rows.
    residuals : array of shape (rows, nodes)
    hierarchy : Hierarchy

    Returns
    -------
    float, or "auto" where there are too few rows, no constraints, or no errors to score
    """
    residuals = residuals[~np.isnan(residuals).all(axis=1)]
    n_rows = len(residuals)
    has_constraints = hierarchy.n_bottom < hierarchy.n_nodes
    if n_rows < _FEWEST_ROWS or not has_constraints:
        return "auto"

    reconciled_squares = np.zeros((len(_CANDIDATES), hierarchy.n_nodes))
    base_squares = np.zeros_like(reconciled_squares)
    for held_out in np.array_split(np.arange(n_rows), min(_N_FOLDS, n_rows)):
        train = np.delete(residuals, held_out, axis=0)
        test = residuals[held_out]
        for candidate, shrinkage in enumerate(_CANDIDATES):
            with silenced():
                solver = Solver(hierarchy.constraints, estimate(train, shrinkage))
            reconciled = known_errors(solver.project, test)
            is_known = ~np.isnan(reconciled)
            reconciled_squares[candidate] += np.nansum(reconciled**2, axis=0)
            base_squares[candidate] += np.nansum(test**2 * is_known, axis=0)

    log_ratios = relative_logs(reconciled_squares, base_squares)
    scores = np.array([mean_of(by_node) for by_node in log_ratios])
    if np.isnan(scores).any():
        return "auto"
    return _CANDIDATES[int(np.argmin(scores))]

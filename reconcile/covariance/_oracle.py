"""Ando and Xiao's estimate of the shrinkage intensity λ, for `oasd`.

For the sample covariance V of N rows,

    λ = min(1, (a + c) / (N a)),   a = Σ_{i≠j} V_ij²,   c = Σ_{i≠j} V_ii V_jj.

It works on covariances and not on correlations, so the largest nodes decide it.
"""

import numpy as np

from reconcile.covariance._forgetting import Averaging
from reconcile.linalg import Array, chunks, row_squares


def oracle_intensity(errors: Array, variances: Array, averaging: Averaging) -> float:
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

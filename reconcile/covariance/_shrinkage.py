"""Sample covariances, shrunk towards their diagonal, in the cheapest form that holds them.

The result is λ diag(V) + (1 − λ) V, where λ is the `intensity`. Off its diagonal, V is E'E /
`divisor`, with zeros in the gaps of the errors E. On it, V has the given `variances`, each of which
comes from the rows that its node has.
"""

import numpy as np

from reconcile._messages import counted, warn
from reconcile.covariance._moments import Moments
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import (
    Array,
    DenseMatrix,
    DiagonalMatrix,
    LowRankMatrix,
    StructuredMatrix,
    require_memory,
)


def shrunk_matrix(
    errors: Array, moments: Moments, variances: Array, intensity: float, divisor: float
) -> StructuredMatrix:
    """Return the shrunk covariance of (nodes, rows) errors, which it may overwrite and keep.

    With more nodes than rows, it is held as a diagonal plus the scaled errors, never densely.
    """
    if intensity == 1 or divisor <= 0:
        return DiagonalMatrix(variances)
    n_nodes, n_rows = errors.shape
    if n_nodes <= n_rows:
        blocks = shrunk_blocks(errors[None], variances, np.array([intensity]), divisor)
        return DenseMatrix(blocks[0])
    errors *= np.sqrt((1 - intensity) / divisor)
    return LowRankMatrix(diagonal_part(moments, variances, intensity, divisor), errors)


def diagonal_part(moments: Moments, variances: Array, intensity: float, divisor: float) -> Array:
    """Return what (1 − λ) E'E / divisor lacks of the `variances`, of shape (nodes,).

    That is the share λ of each variance, plus what the zeros in a node's gaps take from the rest.
    """
    share_missing = 1 - moments.freedom / divisor
    return variances * (intensity + (1 - intensity) * share_missing)


def shrunk_blocks(errors: Array, variances: Array, intensity: Array, divisor: float) -> Array:
    """Return a dense, shrunk covariance for each block of nodes.

    Parameters
    ----------
    errors : array of shape (blocks, nodes, rows)
    variances : array of shape (blocks × nodes,)
    intensity : array of shape (blocks,)
    divisor : float

    Returns
    -------
    array of shape (blocks, nodes, nodes)
    """
    n_blocks, n_nodes, _ = errors.shape
    require_memory_for_blocks(n_blocks, n_nodes)
    blocks = errors @ errors.swapaxes(1, 2)
    factors = (1 - intensity) / (divisor or 1)
    blocks *= factors[:, None, None]
    nodes = np.arange(n_nodes)
    blocks[:, nodes, nodes] = variances.reshape(n_blocks, n_nodes)
    return blocks


def sample_blocks(errors: Array, variances: Array, n_series: int, divisor: float) -> Array:
    """Return the unshrunk (series, slots, slots) covariances of (nodes, rows) errors."""
    errors_by_series = errors.reshape(n_series, -1, errors.shape[1])
    return shrunk_blocks(errors_by_series, variances, np.zeros(n_series), divisor)


def require_memory_for_blocks(n_blocks: int, block_size: int) -> None:
    """Raise a MemoryError if so many dense square blocks would not fit."""
    require_memory(
        n_blocks * block_size**2,
        f"A covariance with {n_blocks:,} dense blocks of {block_size:,} x {block_size:,}",
        "Use 'wlsv' or 'shr', or fewer temporal orders.",
    )


def warn_if_singular(variances: Array, n_rows: int) -> None:
    """Warn if an unshrunk block has more nodes that vary than rows to learn from.

    `variances` has shape (blocks, nodes in a block).
    """
    n_varying = int(np.count_nonzero(variances, axis=1).max())
    if n_varying <= max(n_rows, 1):
        return
    warn(
        UnreliableWarning(
            f"The covariance is singular: it relates {n_varying:,} nodes from "
            f"{counted(n_rows, 'row')} of residuals, and can do far worse than the base forecasts. "
            "Prefer shrinkage ('shr') or a diagonal ('wlsv').",
            kind="singular_covariance",
            override="covariance",
            n_nodes=n_varying,
            n_rows=n_rows,
        )
    )

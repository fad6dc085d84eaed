"""Sample covariances, shrunk towards their diagonal, in the cheapest form that holds them."""

import numpy as np

from reconcile._messages import counted, warn
from reconcile.covariance._moments import Moments
from reconcile.linalg import (
    Array,
    DenseMatrix,
    DiagonalMatrix,
    LowRankMatrix,
    StructuredMatrix,
    chunks,
    reciprocal,
    require_memory,
    row_squares,
)

_ROUNDING = 1e-13


def shrinkage_intensity(errors: Array, squares: Array) -> Array:
    """Return Schäfer and Strimmer's λ for each (nodes, rows) block of a stack.

    The sums over pairs of nodes come from the smaller of the two Gram matrices.
    """
    count, n_nodes, n_rows = errors.shape
    weights = reciprocal(squares)
    gram = np.zeros((count, *[min(n_nodes, n_rows)] * 2))
    by_row, fourth, diagonal = np.zeros((count, n_rows)), np.zeros(count), np.zeros(count)
    wide = n_nodes > n_rows
    # Each pass adds a whole Gram matrix, so passes must be long beside its size.
    for part in chunks(max(n_nodes, n_rows), count * min(n_nodes, n_rows, 512)):
        nodes, rows = (part, slice(None)) if wide else (slice(None), part)
        scaled = errors[:, nodes, rows] * np.sqrt(weights[:, nodes, None])
        gram += scaled.swapaxes(1, 2) @ scaled if wide else scaled @ scaled.swapaxes(1, 2)
        scaled *= scaled
        by_row[:, rows] += scaled.sum(axis=1)
        fourth += row_squares(scaled.reshape(count, -1))
        if wide:
            diagonal += row_squares(scaled.sum(axis=2))
    if not wide:
        diagonal = row_squares(np.diagonal(gram, axis1=1, axis2=2))
    correlations = row_squares(gram.reshape(count, -1)) - diagonal
    return intensity_from_sums(row_squares(by_row), fourth, correlations, diagonal, n_rows)


def intensity_from_sums(
    all_pairs: Array, fourth: Array, correlations: Array, diagonal: Array, n_rows: int
) -> Array:
    """Return λ from Σ_t (Σ_i z²)², Σ z⁴, and the squares of Z'Z off and on its diagonal."""
    noise = n_rows * (all_pairs - fourth) - correlations
    noise = np.where(noise > _ROUNDING * n_rows * all_pairs, noise, 0.0)
    defined = (correlations > _ROUNDING * diagonal) & (n_rows > 1)
    return np.where(defined, np.minimum(noise * reciprocal((n_rows - 1) * correlations), 1.0), 1.0)


def intensities(errors: Array, moments: Moments, shrinkage: float | str) -> Array:
    """Return λ for each block of a (blocks, nodes, rows) stack."""
    if not isinstance(shrinkage, str):
        return np.full(len(errors), float(shrinkage))
    mean_squares = np.nan_to_num(moments.variances).reshape(errors.shape[:2])
    parts = chunks(len(errors), errors[0].size)
    return np.concatenate([shrinkage_intensity(errors[at], mean_squares[at]) for at in parts])


def shrunk_blocks(errors: Array, variances: Array, intensity: Array, divisor: int) -> Array:
    """Return a dense covariance for each block of a (blocks, nodes, rows) stack."""
    count, n_nodes, _ = errors.shape
    require_blocks(count, n_nodes)
    blocks = errors @ errors.swapaxes(1, 2)
    blocks *= ((1 - intensity) / max(divisor, 1))[:, None, None]
    blocks[:, np.arange(n_nodes), np.arange(n_nodes)] = variances.reshape(count, n_nodes)
    return blocks


def require_blocks(count: int, size: int) -> None:
    require_memory(
        count * size**2,
        f"A covariance with {count:,} dense blocks of {size:,} x {size:,}",
        "Use 'wlsv' or 'shr', or fewer temporal orders.",
    )


def shrunk_matrix(
    errors: Array, moments: Moments, variances: Array, intensity: float, divisor: int
) -> StructuredMatrix:
    """Return λ diag(V) + (1 − λ) V for (nodes, rows) errors, which it takes over."""
    if intensity == 1 or divisor < 1:
        return DiagonalMatrix(variances)
    if errors.shape[0] <= errors.shape[1]:
        return DenseMatrix(
            shrunk_blocks(errors[None], variances, np.array([intensity]), divisor)[0]
        )
    errors *= np.sqrt((1 - intensity) / divisor)
    return LowRankMatrix(diagonal_part(moments, variances, intensity, divisor), errors)


def diagonal_part(moments: Moments, variances: Array, intensity: float, divisor: int) -> Array:
    """Return what λ, and the rows that a node lacks, leave on the diagonal."""
    return variances * (intensity + (1 - intensity) * (1 - moments.freedom / divisor))


def warn_if_short(variances: Array, size: int, n_rows: int) -> None:
    """Warn if an unshrunk block of `size` nodes has fewer rows than nodes that vary."""
    if (most := int(np.count_nonzero(variances.reshape(-1, size), axis=1).max())) > max(n_rows, 1):
        warn(
            f"The covariance is singular: it relates {most:,} nodes from {counted(n_rows, 'row')} "
            "of residuals, and can do far worse than the base forecasts. Prefer shrinkage ('shr') "
            "or a diagonal ('wlsv')."
        )

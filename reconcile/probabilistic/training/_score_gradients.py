"""Proper scores of draws, with their gradients.

Each takes draws of shape (draws, rows, nodes) and actuals of shape (rows, nodes). It returns the
mean score of the rows, and its gradient, which has the shape of the draws.
"""

import numpy as np

from reconcile.linalg import ROUNDING, Array, reciprocal, row_squares


def energy(draws: Array, actual: Array) -> tuple[float, Array]:
    """Estimate E|X − y| − E|X − X'| / 2 without bias, by pairing each draw with the one before."""
    misses = draws - actual
    differences = draws - np.roll(draws, 1, axis=0)
    miss_lengths = np.sqrt(row_squares(misses))
    difference_lengths = np.sqrt(row_squares(differences))
    # Equal rows differ by rounding, in no real direction.
    negligible = ROUNDING * miss_lengths.max()
    miss_lengths[miss_lengths < negligible] = 0.0
    difference_lengths[difference_lengths < negligible] = 0.0
    score = float(miss_lengths.mean() - difference_lengths.mean() / 2)

    # The gradient of a length is its unit vector. Each draw is in two pairs, with opposite signs.
    from_previous = differences * reciprocal(difference_lengths)[..., None]
    gradient = misses * reciprocal(miss_lengths)[..., None]
    gradient -= (from_previous - np.roll(from_previous, -1, axis=0)) / 2
    return score, gradient / miss_lengths.size


def variogram(draws: Array, actual: Array) -> tuple[float, Array]:
    """Estimate Σ_ij (√|y_i − y_j| − E √|X_i − X_j|)², where i and j are nodes."""
    total = 0.0
    gradient = np.empty(draws.shape)
    for row, observed in enumerate(actual):
        score, gradient[:, row] = _variogram_of_row(draws[:, row], observed)
        total += score
    return total / len(actual), gradient / (len(draws) * len(actual))


def _variogram_of_row(draws: Array, observed: Array) -> tuple[float, Array]:
    """Return the score of (draws, nodes), and its gradient times the number of draws."""
    differences = draws[:, :, None] - draws[:, None, :]
    roots = np.sqrt(np.abs(differences))
    observed_roots = np.sqrt(np.abs(observed[:, None] - observed))
    mismatches = roots.mean(axis=0) - observed_roots
    slopes = np.sign(differences) * reciprocal(roots)
    return np.sum(mismatches**2), 2 * np.einsum("sij,ij->si", slopes, mismatches)

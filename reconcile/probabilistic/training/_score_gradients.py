"""Proper scores of (draws, rows, nodes) against (rows, nodes), with gradients in the draws."""

import numpy as np

from reconcile.linalg import Array, reciprocal, row_squares


def energy(draws: Array, actual: Array) -> tuple[float, Array]:
    """Estimate E|X − y| − E|X − X'| / 2 without bias, pairing each draw with the next."""
    misses, spreads = draws - actual, draws - np.roll(draws, 1, axis=0)
    miss, spread = np.sqrt(row_squares(misses)), np.sqrt(row_squares(spreads))
    for lengths in (spread, miss):  # Equal rows differ by rounding, in no real direction.
        lengths[lengths < 1e-9 * miss.max()] = 0.0
    apart = spreads * reciprocal(spread)[..., None]
    gradient = misses * reciprocal(miss)[..., None] - (apart - np.roll(apart, -1, axis=0)) / 2
    return float(miss.mean() - spread.mean() / 2), gradient / miss.size


def variogram(draws: Array, actual: Array) -> tuple[float, Array]:
    """Return the mean over rows of Σ_ij (√|y_i − y_j| − E √|X_i − X_j|)²."""
    total, gradient = 0.0, np.empty(draws.shape)
    for row, observed in enumerate(actual):
        differences = draws[:, row, :, None] - draws[:, row, None, :]
        roots = np.sqrt(np.abs(differences))
        gaps = roots.mean(axis=0) - np.sqrt(np.abs(observed[:, None] - observed))
        total += np.sum(gaps**2)
        gradient[:, row] = 2 * np.einsum(
            "sij,ij->si", np.sign(differences) * reciprocal(roots), gaps
        )
    return total / len(actual), gradient / (len(draws) * len(actual))

"""Tilts the base laws so that their means add up, which leaves the reconciled law as it is.

Tilt an upper node by t and each of its leaves by −t, and the factors cancel wherever the values add
up. Afterwards every law has its bulk where the reconciled one does, however far apart the
forecasts were. So tails can be cut at a fixed chance, and nothing that matters underflows.
"""

import numpy as np

from reconcile.linalg import Array, Constraints, DiagonalMatrix, Solver
from reconcile.probabilistic.conditioning._laws import BaseLaws

# Means add up well enough when they miss by this share of a deviation, plus this much of a count.
_DEVIATIONS = 0.5
_COUNTS = 0.01
_SMALLEST_VARIANCE = 1e-6  # A law on one value cannot be moved, but must not make a step infinite.
_LARGEST_STEP = 2.0  # Means grow as exp(t), which a longer step would overshoot.
_MOST_STEPS = 200
_MOST_HALVINGS = 60
_LARGEST_TILT = 64.0  # It puts any law on its lowest or highest value, but for rounding.


def coherent_tilts(laws: BaseLaws, constraints: Constraints) -> Array:
    """Return a tilt for each node, by Newton's method on the convex sum of the `log_sums`.

    A step is a MinT projection of the tilted means, with their variances as weights.
    """
    upper = constraints.upper
    is_used = laws.is_known[upper]
    tilts = np.zeros(constraints.n_nodes)
    if not is_used.any():
        return tilts
    n_used = is_used.sum()
    aggregation = constraints.aggregation[is_used]
    among_known = Constraints(aggregation, n_used + np.arange(len(constraints.bottom)))
    nodes = np.concatenate([upper[is_used], constraints.bottom])

    log_sums, means, variances = laws.tilted(nodes, tilts[nodes])
    for _ in range(_MOST_STEPS):
        weights = np.maximum(variances, _SMALLEST_VARIANCE)
        moves = Solver(among_known, DiagonalMatrix(weights)).project(means[None])[0] - means
        gaps = means[:n_used] - aggregation @ means[n_used:]
        is_near = np.abs(moves) <= _DEVIATIONS * np.sqrt(variances) + _COUNTS
        gap_variances = variances[:n_used] + aggregation @ variances[n_used:]
        if is_near.all() and (np.abs(gaps) <= np.sqrt(gap_variances) + _COUNTS).all():
            break
        of_upper = moves[:n_used] / weights[:n_used]
        step = np.concatenate([of_upper, -(aggregation.T @ of_upper)])
        step /= max(np.abs(step).max() / _LARGEST_STEP, 1.0)
        for _ in range(_MOST_HALVINGS):
            trial = laws.tilted(nodes, tilts[nodes] + step)
            if trial.log_sums.sum() < log_sums.sum():
                break
            step /= 2
        else:
            break
        tilts[nodes] += step
        log_sums, means, variances = trial
    return tilts


def tilt_for_total(laws: BaseLaws, nodes: Array, total: float) -> float:
    """Return the one tilt at which the nodes' means sum to about `total`, by bisection."""
    low = -_LARGEST_TILT
    high = _LARGEST_TILT
    for _ in range(_MOST_STEPS):
        tilt = (low + high) / 2
        _, means, variances = laws.tilted(nodes, np.full(len(nodes), tilt))
        gap = total - means.sum()
        allowed = min(_DEVIATIONS * np.sqrt(variances.sum()), total) + _COUNTS
        if abs(gap) <= allowed:
            return tilt
        if gap > 0:
            low = tilt
        else:
            high = tilt
    return low

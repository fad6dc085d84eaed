"""Which reconciled errors are known, where some of the base errors are not."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import silenced
from reconcile.linalg._arrays import Array, reciprocal, row_squares
from reconcile.linalg._solver import has_gaps

_PROBES = 3
_NEGLIGIBLE = 0.02  # Of a node's mean squared error.


def known_errors(through: Callable[[Array], Array], residuals: Array) -> Array:
    """Return `through(residuals)`, with NaN where that rests on a missing residual.

    To count those as zero would flatter a reconciler. Probes of each node's usual size show which
    results they would move by enough to matter.
    """
    if not has_gaps(residuals):
        return through(residuals)
    missing, filled = np.isnan(residuals), np.nan_to_num(residuals)
    counts = (~missing).sum(axis=0)
    sizes = np.sqrt(row_squares(filled.T) * reciprocal(counts))
    sizes[counts == 0] = np.median(sizes[counts > 0]) if counts.any() else 1.0
    result, rng = np.array(through(filled)), np.random.default_rng(0)
    doubt = np.zeros(result.shape)
    for _ in range(_PROBES):
        # Not ±1, where two gaps of one size could cancel.
        signs = rng.choice([-1.0, 1.0], result.shape) * rng.uniform(0.5, 1.5, result.shape)
        with silenced():
            doubt += (through(np.where(missing, sizes * signs, filled)) - result) ** 2 / _PROBES
    result[missing | (doubt > _NEGLIGIBLE * np.mean(result**2, axis=0))] = np.nan
    return result

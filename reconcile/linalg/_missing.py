"""Which reconciled errors are known, where some of the base errors are not."""

from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array, has_gaps, reciprocal, row_squares

# Each probe reconciles the whole table again, and only the rough size of its effect is needed.
_PROBES = 3
# A reconciled error counts as known if the missing residuals would change it by less than this
# share of its node's mean square. With correlations, nearly every error rests a little on each.
_NEGLIGIBLE_SHARE = 0.02


def known_errors(through: Callable[[Array], Array], residuals: Array) -> Array:
    """Return `through(residuals)`, with NaN where that rests on a missing residual.

    `through` reconciles a table of shape (rows, nodes), which is the shape of the result too.
    To count missing residuals as zero would flatter a reconciler. So we also fill them with random
    values of each node's usual size, and see which results that moves by enough to matter.
    """
    if not has_gaps(residuals):
        return through(residuals)
    is_missing = np.isnan(residuals)
    filled = np.nan_to_num(residuals)
    sizes = _usual_sizes(filled, is_missing)
    errors = np.array(through(filled))

    rng = np.random.default_rng(0)
    mean_squared_change = np.zeros(errors.shape)
    for _ in range(_PROBES):
        probe = rng.choice([-1.0, 1.0], errors.shape)
        probe *= rng.uniform(0.5, 1.5, errors.shape)  # With ±1, two of one size could cancel.
        probe *= sizes
        np.copyto(probe, filled, where=~is_missing)
        mean_squared_change += (through(probe) - errors) ** 2 / _PROBES

    is_doubtful = mean_squared_change > _NEGLIGIBLE_SHARE * np.mean(errors**2, axis=0)
    errors[is_missing | is_doubtful] = np.nan
    return errors


def _usual_sizes(filled: Array, is_missing: Array) -> Array:
    """Return each node's root mean square. A node with no residuals gets the others' median."""
    counts = (~is_missing).sum(axis=0)
    if not counts.any():
        return np.ones(len(counts))
    sizes = np.sqrt(row_squares(filled.T) * reciprocal(counts))
    sizes[counts == 0] = np.median(sizes[counts > 0])
    return sizes

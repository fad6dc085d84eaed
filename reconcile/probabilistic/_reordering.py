"""Gives draws that were made series by series the dependence of the residuals."""

import numpy as np

from reconcile._frames import read_table
from reconcile._typing import Seed, TableLike
from reconcile._validation import read_draws
from reconcile.linalg import Array
from reconcile.probabilistic.base._sampling import generator


def reorder_draws(draws: TableLike, residuals: TableLike, random_state: Seed = 0) -> Array:
    """Shuffle each node's draws, so that their ranks go together as the residuals' do.

    Each node keeps exactly the values that it had. `draws` has shape (draws, rows, nodes) or
    (draws, nodes), and `residuals` has the same nodes in the same order.

    >>> draws = reorder_draws([[1, 30], [2, 10], [3, 20]], residuals=[[1, 2], [-1, -2]])
    >>> sorted(draws.tolist())
    [[1.0, 10.0], [2.0, 20.0], [3.0, 30.0]]
    """
    past, rng = np.nan_to_num(read_table(residuals, "residuals").values), generator(random_state)
    grid = read_draws(draws, past.shape[1])
    result, past = np.sort(grid, axis=0), past - past.mean(axis=0)
    is_still = ~past.any(axis=0)
    for row in range(grid.shape[1]):
        # Mixtures of the rows keep their sums, and are all different, as the few rows are not.
        scores = rng.standard_normal((len(grid), len(past))) @ past
        scores[:, is_still] = rng.random((len(grid), is_still.sum()))
        np.put_along_axis(result[:, row], scores.argsort(axis=0), result[:, row].copy(), axis=0)
    return result.reshape(np.shape(draws))

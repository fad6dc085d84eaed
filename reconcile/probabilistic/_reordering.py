"""Gives draws that were made series by series the dependence of the residuals."""

import numpy as np

from reconcile._frames import read_table
from reconcile._typing import Seed, TableLike
from reconcile._validation import read_draws
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, require_memory
from reconcile.probabilistic.base._sampling import generator, memory_for_mixtures, random_mixtures
from reconcile.probabilistic.laws._permbu import permbu

_COPIES_OF_ROW = 3  # The peak of memory: the scores, their order, and room for sorting them.


def reorder_draws(
    draws: TableLike,
    residuals: TableLike,
    random_state: Seed = 0,
    *,
    hierarchy: Hierarchy | None = None,
) -> Array:
    """Shuffle each node's draws, so that their ranks go together as the residuals' do.

    Each node keeps exactly the values that it had. They take the ranks of Gaussian scores that
    have the covariance of the residuals.

    With a `hierarchy`, which must be a tree, this is PERMBU, and the draws add up. From the bottom
    up, each node's draws take the ranks of its own residuals, and its parts move with it. A
    parent's draws are the sums of its children's. Draw t follows row t of the residuals, and more
    draws than rows are done in batches. Source: Ben Taieb, Taylor and Hyndman (2017).

    Parameters
    ----------
    draws : array of shape (draws, rows, nodes) or (draws, nodes)
        Each row is shuffled on its own. PERMBU uses only the bottom nodes, which may come alone.
    residuals : array or frame of shape (past rows, nodes)
        They have the same nodes, in the same order; for PERMBU, all nodes. A NaN counts as zero.
    random_state : int, Generator or None
        Seeds the scores, or PERMBU's batches and its order among ties.
    hierarchy : Hierarchy, optional

    Returns
    -------
    array with the shape of `draws`, but for PERMBU always with all nodes

    Examples
    --------
    >>> draws = reorder_draws([[1, 30], [2, 10], [3, 20]], residuals=[[1, 2], [-1, -2]])
    >>> sorted(draws.tolist())
    [[1.0, 10.0], [2.0, 20.0], [3.0, 30.0]]
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> reorder_draws([[1, 20], [2, 10]], [[3, 1, 2], [-3, -1, -2]], hierarchy=total)
    array([[22.,  2., 20.],
           [11.,  1., 10.]])
    """
    if hierarchy is not None:
        return permbu(draws, residuals, hierarchy, generator(random_state))
    errors = np.nan_to_num(read_table(residuals, "residuals").values)
    errors = errors - errors.mean(axis=0)
    rng = generator(random_state)
    stack = read_draws(draws, errors.shape[1])
    n_draws, n_rows, n_nodes = stack.shape
    for_work = _COPIES_OF_ROW * n_draws * n_nodes + memory_for_mixtures(len(errors), n_draws)
    require_memory(
        stack.size + errors.size + for_work,
        f"Reordering {n_draws:,} x {n_rows:,} x {n_nodes:,} values",
        "Pass fewer draws, or fewer rows at a time.",
    )

    result = np.sort(stack, axis=0)
    for row in range(n_rows):
        _shuffle_like(errors, result[:, row], rng)
    return result.reshape(np.shape(draws))


def _shuffle_like(errors: Array, values: Array, rng: np.random.Generator) -> None:
    """Give sorted (draws, nodes) `values` the ranks of new scores, in place."""
    order = _scores(errors, len(values), rng).argsort(axis=0)
    np.put_along_axis(values, order, values.copy(), axis=0)


def _scores(errors: Array, count: int, rng: np.random.Generator) -> Array:
    """Return (count, nodes) numbers that go together as the centred `errors` do."""
    # Mixtures of the rows keep their sums, and are all different, as the few rows are not.
    scores = random_mixtures(errors, count, rng)
    is_constant = ~errors.any(axis=0)
    scores[:, is_constant] = rng.random((count, is_constant.sum()))
    return scores

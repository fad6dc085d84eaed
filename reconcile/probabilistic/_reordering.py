"""Gives draws that were made series by series the dependence of the residuals."""

import numpy as np

from reconcile._frames import is_frame, read_numbers, read_table
from reconcile._steps import Columns, read_draws, require_hierarchy
from reconcile._typing import Seed, TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, require_memory
from reconcile.probabilistic._wrapper import (
    generator,
    in_callers_order,
    memory_for_mixtures,
    random_mixtures,
)
from reconcile.probabilistic.conditioning._exact import Tree, nested_sums

_COPIES_OF_ROW = 3  # The peak of memory: the scores, their order, and room for sorting them.

_COPIES_FOR_PERMBU = 5  # The peak of memory: the bottom draws, those under a node, and all nodes.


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
        return _permbu(draws, residuals, hierarchy, generator(random_state))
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


def _permbu(
    draws: TableLike, residuals: TableLike, hierarchy: Hierarchy, rng: np.random.Generator
) -> Array:
    """Do `reorder_draws` with a hierarchy."""
    columns = Columns(require_hierarchy(hierarchy, "PERMBU"))
    tree = nested_sums(hierarchy.constraints)
    if tree.crossing:
        raise ValueError(
            f"PERMBU needs a tree, but {columns.listed(tree.crossing)} share only some of their "
            "parts with other sums. Leave hierarchy out, and pass the result to a reconciler's "
            "transform_samples."
        )
    errors = columns.learn(residuals, "residuals")
    errors = np.nan_to_num(errors[~np.isnan(errors).all(axis=1)])
    if len(errors) < 2:
        raise ValueError("PERMBU needs at least two rows of residuals, to rank them.")
    bottom = _read_bottom_draws(draws, columns)
    n_draws, n_rows, _ = bottom.shape
    require_memory(
        n_draws * (n_rows + _COPIES_FOR_PERMBU) * hierarchy.n_nodes,
        f"Reordering {n_draws:,} x {n_rows:,} x {hierarchy.n_nodes:,} values",
        "Pass fewer draws, or fewer rows at a time.",
    )

    result = np.empty((n_draws, n_rows, hierarchy.n_nodes))
    for row in range(n_rows):
        reordered = _reordered(bottom[:, row].T.copy(), errors, tree, hierarchy, rng)
        result[:, row] = hierarchy.constraints.complete(reordered).T
    if is_frame(draws) and np.shape(draws)[1] == hierarchy.n_nodes:
        result = in_callers_order(columns.match(draws, "draws"), result)
    return result.reshape(*np.shape(draws)[:-1], -1)


def _read_bottom_draws(draws: TableLike, columns: Columns) -> Array:
    """Return (draws, rows, bottom), from draws of the bottom nodes or of all."""
    hierarchy = columns.hierarchy
    if is_frame(draws) and np.shape(draws)[1] == hierarchy.n_bottom:
        bottom = columns.read_bottom(draws, "draws")[:, None]
    elif is_frame(draws):
        bottom = columns.read(draws, "draws").values[:, None, hierarchy.constraints.at_bottom]
    else:
        columns.warn_of_position("draws")
        values = read_numbers(draws, "draws")
        if values.shape[-1:] == (hierarchy.n_bottom,):
            bottom = read_draws(values, hierarchy.n_bottom)
        else:
            bottom = read_draws(values, hierarchy.n_nodes)[..., hierarchy.constraints.at_bottom]
    if has_gaps(bottom):
        nodes = hierarchy.bottom[np.isnan(bottom).any(axis=(0, 1))]
        raise ValueError(
            f"The draws of {columns.listed(nodes)} have NaN. PERMBU needs every bottom node's."
        )
    return bottom


def _reordered(
    draws: Array, errors: Array, tree: Tree, hierarchy: Hierarchy, rng: np.random.Generator
) -> Array:
    """Reorder (bottom, draws) in place by the ranks of (past rows, nodes), and return them."""
    constraints = hierarchy.constraints
    n_draws = draws.shape[1]
    n_whole, n_left = divmod(n_draws, len(errors))
    if n_draws > len(errors):
        # Or draws that came sorted would put all the low ones into the same batch.
        rng.permuted(draws, axis=1, out=draws)
    rows_of_rest = np.sort(rng.choice(len(errors), n_left, replace=False))
    in_whole = n_draws - n_left

    def positions(values: Array, node: int) -> Array:
        """Return the draw that goes into each place."""
        batches = values[:in_whole].reshape(n_whole, len(errors))
        of_whole = _by_ranks(batches, errors[:, node], rng)
        of_rest = _by_ranks(values[None, in_whole:], errors[rows_of_rest, node], rng)
        return np.concatenate([of_whole, in_whole + of_rest])

    for place, node in enumerate(constraints.bottom.tolist()):
        draws[place] = draws[place, positions(draws[place], node)]
    for node in tree.children:
        if len(tree.roots) == 1 and node == tree.roots[0]:
            break  # A lone root has nothing to be tied to.
        leaves = tree.leaves[node]
        weights = constraints.aggregation[[np.searchsorted(constraints.upper, node)]]
        draws[leaves] = draws[np.ix_(leaves, positions((weights @ draws)[0], node))]
    return draws


def _by_ranks(batches: Array, errors: Array, rng: np.random.Generator) -> Array:
    """Return flat positions that put the r-th smallest of each batch where an error has rank r.

    `batches` has shape (batches, rows), and `errors` (rows,). Ties are broken at random.
    """
    shape = batches.shape
    smallest_first = np.lexsort((rng.random(shape), batches))
    places = np.lexsort((rng.random(shape), np.broadcast_to(errors, shape)))
    positions = np.empty(shape, dtype=np.intp)
    np.put_along_axis(positions, places, smallest_first, axis=1)
    return (positions + shape[1] * np.arange(shape[0])[:, None]).ravel()

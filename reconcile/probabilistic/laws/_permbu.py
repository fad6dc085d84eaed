"""PERMBU: ties the draws of a tree's bottom nodes together, level by level, by past ranks."""

import numpy as np

from reconcile._frames import is_frame, read_numbers
from reconcile._typing import TableLike
from reconcile._validation import Columns, read_draws, require_hierarchy
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, require_memory
from reconcile.probabilistic.base._intervals import in_callers_order
from reconcile.probabilistic.conditioning._tree import Tree, nested_sums

_COPIES_OF_ROW = 5  # The peak of memory: the bottom draws, those under a node, and all nodes.


def permbu(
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
        n_draws * (n_rows + _COPIES_OF_ROW) * hierarchy.n_nodes,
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

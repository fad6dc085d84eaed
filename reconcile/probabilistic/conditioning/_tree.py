"""Finds the upper nodes that nest in one another, whatever the order of the nodes."""

from typing import NamedTuple

import numpy as np

from reconcile._validation import Columns
from reconcile.linalg import Array, Constraints, Mask


class Tree(NamedTuple):
    """Some upper nodes, any two of which have no leaf in common unless one holds the other.

    Attributes
    ----------
    children : dict of arrays of node positions
        By upper node, in an order that has children before their parents.
    leaves : dict of arrays
        By upper node, its positions among the bottom nodes. It has those in `crossing` too.
    roots : array of node positions
        The nodes with no parent, which may be bottom nodes.
    crossing : list of node positions
        The upper nodes that do not fit in.
    """

    children: dict[int, Array]
    leaves: dict[int, Array]
    roots: Array
    crossing: list[int]


def nested_sums(constraints: Constraints, is_wanted: Mask | None = None) -> Tree:
    """Build a tree from the smallest sums up, which keeps many of them where levels cross.

    `is_wanted` marks, among all nodes, the upper ones to consider. A sum of nothing is left out.
    """
    aggregation = constraints.aggregation.copy()
    aggregation.eliminate_zeros()
    n_leaves = np.diff(aggregation.indptr)
    sizes = np.ones(constraints.n_nodes, dtype=np.intp)
    sizes[constraints.upper] = n_leaves
    top_of_leaf = constraints.bottom.copy()  # The largest node so far that holds each leaf.
    children = {}
    leaves = {}
    crossing = []
    # Of two sums with the same leaves, the earlier is the parent.
    for row in np.argsort(-n_leaves, kind="stable")[::-1]:
        node = int(constraints.upper[row])
        if not n_leaves[row] or (is_wanted is not None and not is_wanted[node]):
            continue
        leaves[node] = aggregation.indices[aggregation.indptr[row] : aggregation.indptr[row + 1]]
        tops = np.unique(top_of_leaf[leaves[node]])
        if sizes[tops].sum() == n_leaves[row]:
            children[node] = tops
            top_of_leaf[leaves[node]] = node
        else:
            crossing.append(node)
    return Tree(children, leaves, np.unique(top_of_leaf), crossing)


def require_plain_sums(constraints: Constraints) -> None:
    """Raise unless every upper node is a sum with no weights, as a sum of counts must be."""
    if not constraints.are_plain_sums:
        raise ValueError(
            "ConditioningReconciler works on counts and their plain sums, but this hierarchy has "
            "weights other than 1, as means and differences do. Use GaussianReconciler."
        )


def require_tree(tree: Tree, method: str, columns: Columns) -> None:
    """Raise if any upper node crosses another, which `method` cannot take."""
    if not tree.crossing:
        return
    alternative = {"exact": "buis", "top-down": "mixed"}[method]
    raise ValueError(
        f"method={method!r} needs a tree, but {columns.listed(tree.crossing)} share only some of "
        f"their parts with other sums. Use method={alternative!r}, or drop the levels that cross."
    )

"""The sums that nest in a tree, and the exact reconciled law on a tree of counts.

Upwards, a node's table is its base law times the convolution of its children's tables. A root's
table is then its reconciled law, and a draw of it is split downwards.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reconcile._steps import Columns
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import Array, Constraints, Mask
from reconcile.probabilistic.conditioning._laws import BaseLaws, coherent_tilts
from reconcile.probabilistic.conditioning._sums import (
    Sum,
    bottom_sums,
    drawn_from,
    marginals,
    split,
    sum_of,
    tilted_chances,
    weighted,
)

_TAIL = 1e-16  # Smaller chances are lost to rounding anyway.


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


class ExactLaw:
    """The reconciled law of one row. `tree` must hold every upper node that sums anything."""

    def __init__(self, laws: BaseLaws, tree: Tree, columns: Columns) -> None:
        constraints = columns.hierarchy.constraints
        bottom = constraints.bottom
        self._bottom = bottom
        _require_overlap(laws, tree, columns)
        tilts = coherent_tilts(laws, constraints)
        largest = _largest_values(laws, tree, tilts)
        tables = bottom_sums(laws, bottom, tilts[bottom], largest[bottom], _TAIL)
        by_node = dict(zip(bottom.tolist(), tables, strict=True))
        for node, children in tree.children.items():
            parts = sum_of([by_node.pop(child) for child in children.tolist()])
            factors = np.ones(len(parts.chances))
            if laws.is_known[node]:
                factors = tilted_chances(laws, node, tilts[node], parts.values)
            by_node[node] = weighted(parts, node, factors)
            if not len(by_node[node].chances):
                raise impossible(node, columns)
        self._roots: list[Sum] = list(by_node.values())

    def marginals(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield each node with its values and their chances. A sum of nothing is left out."""
        for root in self._roots:
            yield from marginals(root)

    def draw(self, draws: Array, rng: np.random.Generator) -> None:
        """Fill the (bottom, count) `draws` with independent ones."""
        row_of_node = dict(zip(self._bottom.tolist(), draws, strict=True))
        for root in self._roots:
            for node, values in split(root, drawn_from(root, draws.shape[1], rng), rng):
                row_of_node[node][:] = values


def _require_overlap(laws: BaseLaws, tree: Tree, columns: Columns) -> None:
    """Raise if the range of some node's law misses every sum that its children can make."""
    lowest = laws.lowest.copy()
    highest = laws.highest.copy()
    for node, children in tree.children.items():
        low = lowest[children].sum()
        high = highest[children].sum()
        if laws.is_known[node]:
            low = max(low, lowest[node])
            high = min(high, highest[node])
        if low > high:
            raise impossible(node, columns)
        lowest[node] = low
        highest[node] = high


def impossible(node: int, columns: Columns) -> InfeasibleError:
    """Return the error for an upper node whose forecast rules out every sum of its parts."""
    return InfeasibleError(
        f"The forecast of {columns.listed([node])} gives no chance to any value that its parts "
        "can sum to. Check those forecasts, or set that one to NaN.",
        kind="impossible_sum",
        subject=columns.names[node],
    )


def _largest_values(laws: BaseLaws, tree: Tree, tilts: Array) -> Array:
    """Return for each node the largest count that the sums above it leave room for."""
    largest = np.full(len(tilts), np.inf)
    known = np.flatnonzero(laws.is_known)
    largest[known] = laws.ranges(known, tilts[known], _TAIL)[1]
    for node, children in reversed(tree.children.items()):
        largest[children] = np.minimum(largest[children], largest[node])
    return largest

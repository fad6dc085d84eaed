"""The exact reconciled law on a tree of counts.

Upwards, a node's table is its base law times the convolution of its children's tables. A root's
table is then its reconciled law, and a draw of it is split downwards.
"""

from collections.abc import Iterator

import numpy as np

from reconcile._validation import Columns
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import Array
from reconcile.probabilistic.conditioning._laws import BaseLaws
from reconcile.probabilistic.conditioning._splitting import drawn_from, split
from reconcile.probabilistic.conditioning._sums import (
    Sum,
    bottom_sums,
    marginals,
    sum_of,
    tilted_chances,
    weighted,
)
from reconcile.probabilistic.conditioning._tilting import coherent_tilts
from reconcile.probabilistic.conditioning._tree import Tree

_TAIL = 1e-16  # Smaller chances are lost to rounding anyway.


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

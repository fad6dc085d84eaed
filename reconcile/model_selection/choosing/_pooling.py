"""How much each node, and each block of rows, counts when held-out errors are pooled by level."""

from typing import NamedTuple

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, chunks, reciprocal


class Pooling(NamedTuple):
    """Pools sums over the rows of a block, from nodes to levels.

    Attributes
    ----------
    levels : list of arrays
        The positions of each level's nodes.
    node_weights : array of shape (nodes,)
        What a node's squared errors are multiplied by.
    level_weights : array of shape (levels,)
        What each level's share of the loss is in proportion to.
    discounts_gaps : bool
        Whether a block of rows with gaps counts less.
    """

    levels: list[Array]
    node_weights: Array
    level_weights: Array
    discounts_gaps: bool

    @classmethod
    def plain(cls, hierarchy: Hierarchy, residuals: Array) -> "Pooling":
        """Count every known cell of the (rows, nodes) residuals alike, and every level."""
        levels = list(hierarchy.labels.levels.values())
        return cls(levels, np.ones(residuals.shape[1]), np.ones(len(levels)), discounts_gaps=False)

    @classmethod
    def fair(cls, hierarchy: Hierarchy, residuals: Array) -> "Pooling":
        """Weight the nodes by their (rows, nodes) residuals.

        A node's errors are averaged over the rows that it has, so a late starter counts as much as
        it will in the forecasts. They are divided by its own mean square plus that of its level. So
        no large series decides alone, and a dormant one, whose ratios are wild, counts for little.
        """
        counts = np.empty(hierarchy.n_nodes)
        squares = np.empty(hierarchy.n_nodes)
        for nodes in chunks(hierarchy.n_nodes, len(residuals)):
            counts[nodes] = np.sum(~np.isnan(residuals[:, nodes]), axis=0)
            squares[nodes] = np.nansum(residuals[:, nodes] ** 2, axis=0)
        mean_squares = squares * reciprocal(counts)

        levels = list(hierarchy.labels.levels.values())
        sizes = mean_squares.copy()
        for level in levels:
            sizes[level] += mean_squares[level].mean()
        # A level that never erred has no size of its own, but a candidate can still spoil it.
        sizes[sizes == 0] = sizes.max()
        # Equal levels would let the noise in one total outweigh a thousand series, and weights by
        # count would leave the total no say. A mean's standard error falls with the root.
        level_weights = np.sqrt([len(level) for level in levels])
        return cls(levels, reciprocal(counts * sizes), level_weights, discounts_gaps=True)

    def by_level(self, products: Array, known_shares: Array) -> Array:
        """Pool a block's (nodes, candidates, candidates) products, as (levels, ...).

        `known_shares` has each node's share of the block's rows in which its errors are known.
        Forecasts come for every series, so a block with gaps says less about them. It even flatters
        correlations, which were learnt with zeros in the same gaps. A correlation takes a pair of
        nodes, so a block counts by the square of the share that is known.
        """
        pooled = [
            np.tensordot(self.node_weights[level], products[level], 1) for level in self.levels
        ]
        if not self.discounts_gaps:
            return np.array(pooled)
        known_share = np.mean([known_shares[level].mean() for level in self.levels])
        return known_share**2 * np.array(pooled)

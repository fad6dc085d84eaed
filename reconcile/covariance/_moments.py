"""Second moments of residuals that may have gaps.

Throughout this package, `residuals` is the caller's read-only table of shape (rows, nodes), with
NaN for gaps. `errors` is our own copy of shape (nodes, rows), with zeros for gaps, and centred if
that was asked for.
"""

from typing import NamedTuple

import numpy as np

from reconcile._messages import listed, warn
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, chunks, reciprocal, row_squares

# A transposition is several times faster in tiles that fit the cache. A tile of few nodes would
# read only a sliver of each row.
_TILE_ENTRIES = 2**17
_FEWEST_NODES_IN_TILE = 64

# Centring a constant column leaves rounding errors of about 1e-16 of its size, which must not pass
# for a variance. This is the share of the sum of squares, so 1e-14 of the size.
CONSTANT_BELOW = 1e-28
# A single weighted row leaves no degree of freedom but rounding error, as a share of its weight.
_ONE_ROW_BELOW = 1e-12


class Moments(NamedTuple):
    """The two parts of each node's variance, as `node_moments` and `node_errors` return them.

    Attributes
    ----------
    squares : array of shape (nodes,)
        The sum of squares over the rows that the node has.
    freedom : array of shape (nodes,)
        The degrees of freedom: the number of those rows, less one if they were centred. Rows with
        weights count for that much.
    """

    squares: Array
    freedom: Array

    @classmethod
    def empty(cls, n_nodes: int) -> "Moments":
        """Return moments that are yet to be filled in, by `put`."""
        return cls(np.empty(n_nodes), np.empty(n_nodes))

    def put(self, nodes: slice, moments: "Moments") -> None:
        """Fill in the moments of some of the nodes."""
        self.squares[nodes] = moments.squares
        self.freedom[nodes] = moments.freedom

    @property
    def variances(self) -> Array:
        """squares / freedom, and NaN for a node with no degree of freedom."""
        return np.where(self.freedom > 0, self.squares * reciprocal(self.freedom), np.nan)

    def pooled(self, hierarchy: Hierarchy) -> "Moments":
        """Give each node the sums over all slots of its series and temporal order."""
        grid = hierarchy.grid
        if grid.width == 1:
            return self
        first_slots = [slots.start for slots in grid.order_slots.values()]
        order_of_slot = grid.order_of_slot()

        def pool(by_node: Array) -> Array:
            by_slot = by_node.reshape(grid.n_series, -1)
            by_order = np.add.reduceat(by_slot, first_slots, axis=1)
            return by_order[:, order_of_slot].ravel()

        return Moments(pool(self.squares), pool(self.freedom))


def node_moments(residuals: Array, centre: bool) -> Moments:
    """Return the moments of each column of (rows, nodes) residuals, without copying them all."""
    n_rows, n_nodes = residuals.shape
    squares = np.einsum("ij,ij->j", residuals, residuals)
    moments = Moments(squares, np.full(n_nodes, float(n_rows)))
    if centre or np.isnan(squares).any():
        for nodes in chunks(n_nodes, n_rows):
            moments.put(nodes, _prepare(residuals[:, nodes].T.copy(), centre))
    return moments


def node_errors(
    residuals: Array, centre: bool, weights: Array | None = None
) -> tuple[Array, Moments]:
    """Return the (nodes, rows) errors for (rows, nodes) residuals, and their moments.

    With `weights` of shape (rows,), each error is multiplied by the root of its row's weight.
    """
    n_rows, n_nodes = residuals.shape
    errors = np.empty((n_nodes, n_rows))
    moments = Moments.empty(n_nodes)
    nodes_in_tile = max(_TILE_ENTRIES // n_rows, _FEWEST_NODES_IN_TILE)
    for start in range(0, n_nodes, nodes_in_tile):
        nodes = slice(start, start + nodes_in_tile)
        errors[nodes] = residuals[:, nodes].T
        if weights is None:
            moments.put(nodes, _prepare(errors[nodes], centre))
        else:
            moments.put(nodes, _prepare_weighted(errors[nodes], centre, weights))
    return errors, moments


def degrees_of_freedom(n_rows: int, centre: bool) -> int:
    """Return what a sum of products over full rows is divided by: N, or N − 1 if centred."""
    if centre:
        return n_rows - 1
    return n_rows


def centred_freedom(weights: Array, squared_weights: Array) -> Array:
    """Return the N − 1 of weighted rows, from the sums of their weights and squared weights."""
    freedom = weights - squared_weights * reciprocal(weights)
    return np.where(freedom > _ONE_ROW_BELOW * weights, freedom, 0.0)


def _prepare_weighted(errors: Array, centre: bool, weights: Array) -> Moments:
    """Like `_prepare`, and multiply each error by the root of its row's weight."""
    is_observed = ~np.isnan(errors)
    errors[~is_observed] = 0.0
    totals = is_observed @ weights
    if not centre:
        errors *= np.sqrt(weights)
        return Moments(row_squares(errors), totals)

    means = errors @ weights * reciprocal(totals)
    errors -= means[:, None] * is_observed
    errors *= np.sqrt(weights)
    is_constant = row_squares(errors) < CONSTANT_BELOW * totals * means**2
    errors[is_constant] = 0.0
    return Moments(row_squares(errors), centred_freedom(totals, is_observed @ weights**2))


def _prepare(errors: Array, centre: bool) -> Moments:
    """Zero the gaps of a (nodes, rows) array, and centre each node if asked, in place."""
    squares = row_squares(errors)
    n_observed = np.full(len(errors), float(errors.shape[1]))
    is_missing = None
    if np.isnan(squares).any():
        is_missing = np.isnan(errors)
        errors[is_missing] = 0.0
        n_observed -= is_missing.sum(axis=1)
        squares = row_squares(errors)
    if not centre:
        return Moments(squares, n_observed)

    means = errors.sum(axis=1) * reciprocal(n_observed)
    errors -= means[:, None]
    if is_missing is not None:
        errors[is_missing] = 0.0
    is_constant = row_squares(errors) < CONSTANT_BELOW * squares
    errors[is_constant] = 0.0
    return Moments(row_squares(errors), np.maximum(n_observed - 1, 0.0))


def borrowed(variances: Array, hierarchy: Hierarchy) -> Array:
    """Return the (nodes,) variances with each NaN filled in from the other nodes, and warn of it.

    A node takes the mean of the positive variances in its level. If its level has none, it takes
    the median variance per leaf of all other nodes, times its own count of leaves.
    """
    is_unknown = np.isnan(variances)
    if not is_unknown.any():
        return variances
    if is_unknown.all():
        raise ValueError(
            "There are too few residuals to estimate any variance: each node needs one, or two "
            "with assume_centered=False. Pass more rows, or use 'ols' or 'struc'."
        )

    can_lend = variances > 0
    level_of_node = hierarchy.labels.level_of_node
    level_counts = np.bincount(level_of_node, can_lend)
    level_sums = np.bincount(level_of_node, np.where(can_lend, variances, 0.0))
    level_means = level_sums * reciprocal(level_counts)
    stand_ins = level_means[level_of_node]
    if can_lend.any() and not stand_ins[is_unknown].all():
        sizes = hierarchy.constraints.sizes()
        variance_per_leaf = np.median(variances[can_lend] / sizes[can_lend])
        stand_ins = np.where(stand_ins > 0, stand_ins, variance_per_leaf * sizes)

    names = hierarchy.names
    borrowers = [names[node] for node in np.flatnonzero(is_unknown)]
    warn(
        FallbackWarning(
            f"There are no residuals for {listed(borrowers)}, so each borrows a variance from "
            "its level.",
            kind="borrowed_variance",
            subject=borrowers,
        )
    )
    return np.where(is_unknown, stand_ins, variances)

"""Second moments of residuals that may have gaps."""

from typing import NamedTuple

import numpy as np

from reconcile._messages import warn
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, chunks, reciprocal, row_squares

_TILE_ENTRIES = 2**17  # A transposition is several times faster in tiles that fit the cache.
_CONSTANT_BELOW = 1e-28  # What centring leaves of a constant column, relative to its square.


class Moments(NamedTuple):
    """Each node's sum of squares, and what that sum is divided by."""

    squares: Array
    freedom: Array

    @property
    def variances(self) -> Array:
        """The variances, NaN where there is nothing to go on."""
        return np.where(self.freedom > 0, self.squares * reciprocal(self.freedom), np.nan)

    def pooled(self, hierarchy: Hierarchy) -> "Moments":
        """Pool over the slots of each series at each order."""
        if hierarchy.grid.width == 1:
            return self
        starts = [slots.start for slots in hierarchy.grid.order_slots.values()]
        orders = hierarchy.grid.order_of_slot()
        grids = (values.reshape(hierarchy.grid.n_series, -1) for values in self)
        return Moments(
            *(np.add.reduceat(grid, starts, axis=1)[:, orders].ravel() for grid in grids)
        )


def prepare(errors: Array, centre: bool) -> Moments:
    """Centre the rows of a (nodes, samples) array if asked, and zero its gaps, in place."""
    squares = row_squares(errors)
    freedom = np.full(len(errors), float(errors.shape[1]))
    gaps = None
    if np.isnan(squares).any():
        gaps = np.isnan(errors)
        errors[gaps] = 0.0
        freedom -= gaps.sum(axis=1)
        squares = row_squares(errors)
    if centre:
        errors -= (errors.sum(axis=1) * reciprocal(freedom))[:, None]
        if gaps is not None:
            errors[gaps] = 0.0
        errors[row_squares(errors) < _CONSTANT_BELOW * squares] = 0.0
        squares, freedom = row_squares(errors), np.maximum(freedom - 1, 0.0)
    return Moments(squares, freedom)


def node_moments(residuals: Array, centre: bool) -> Moments:
    """Return the moments of each column, without copying the table."""
    n_rows, n_nodes = residuals.shape
    moments = Moments(np.einsum("ij,ij->j", residuals, residuals), np.full(n_nodes, float(n_rows)))
    if centre or np.isnan(moments.squares).any():
        for part in chunks(n_nodes, n_rows):
            moments.squares[part], moments.freedom[part] = prepare(
                residuals[:, part].T.copy(), centre
            )
    return moments


def node_errors(residuals: Array, centre: bool) -> tuple[Array, Moments]:
    """Return a prepared (nodes, samples) copy of the residuals, with its moments."""
    n_rows, n_nodes = residuals.shape
    errors, moments = np.empty((n_nodes, n_rows)), Moments(np.empty(n_nodes), np.empty(n_nodes))
    step = max(_TILE_ENTRIES // n_rows, 64)
    for start in range(0, n_nodes, step):
        part = slice(start, start + step)
        errors[part] = residuals[:, part].T
        moments.squares[part], moments.freedom[part] = prepare(errors[part], centre)
    return errors, moments


def borrowed(variances: Array, hierarchy: Hierarchy) -> Array:
    """Fill each unknown variance with the mean of its level.

    A level with no variance to lend takes that of the others, scaled by the count of leaves.
    """
    unknown = np.isnan(variances)
    if not unknown.any():
        return variances
    if unknown.all():
        raise ValueError(
            "There are too few residuals to estimate any variance: each node needs one, or two "
            "with assume_centered=False. Pass more rows, or use 'ols' or 'struc'."
        )
    lends, level = variances > 0, hierarchy.labels.level_of_node
    counts = np.bincount(level, lends)
    filler = (np.bincount(level, np.where(lends, variances, 0.0)) * reciprocal(counts))[level]
    if lends.any() and not filler[unknown].all():
        sizes = hierarchy.constraints.sizes()
        filler = np.where(filler > 0, filler, np.median(variances[lends] / sizes[lends]) * sizes)
    nodes = hierarchy.labels.listed(np.flatnonzero(unknown))
    warn(f"There are no residuals for {nodes}, so each borrows a variance from its level.")
    return np.where(unknown, filler, variances)

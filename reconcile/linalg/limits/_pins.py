"""Holds chosen nodes at chosen values, on top of any projection.

With R the reconciled covariance, the nearest forecasts that meet pins p are centre + R μ, where μ
is zero off the pins and R[p, p] μ[p] moves them to their values. R is only ever multiplied by.

A tiny ridge lets pins repeat each other. Pins that conflict get huge multipliers, whose signs say
which to release. The caller's refinement removes the ridge's bias.
"""

import numpy as np

from reconcile.linalg._arrays import Array, chunks, equal_rows, reciprocal, unit_columns
from reconcile.linalg.factors._conjugate_gradients import Operator, conjugate_gradients
from reconcile.linalg.routes._projection import Projection, block_of

# A direct solve needs a column of R for each pin, and a dense factorisation among the pins.
LARGEST_DIRECT = 3000  # Pins. Beyond this, that factorisation is too slow.
_FEW_PINS = 100  # So few columns of R cost no more than one iterative solve.
_AFFORDABLE_ENTRIES = 30_000_000  # More columns are computed if they have at most these in all.
_MAX_ITER = 500  # A column that needs more goes to OSQP.

# Shares of each pin's variance. Conjugate gradients need the better conditioned system.
_DIRECT_RIDGE = 1e-12
_ITERATIVE_RIDGE = 1e-10
# A node that the sums fix has no reconciled variance. This share of its base variance still gives
# it a scale.
_BASE_VARIANCE_SHARE = 1e-2


class NodeSubset:
    """What `Pins` needs of a projection, for the nodes at some positions alone."""

    def __init__(self, projection: Projection, nodes: Array) -> None:
        self.constraints = projection.constraints
        self.covariance_times = projection.covariance_among(nodes)
        self._variances = projection.base_variances()[nodes]

    def base_variances(self) -> Array:
        return self._variances

    def covariance_among(self, nodes: Array) -> Operator:
        return block_of(self.covariance_times, len(self._variances), nodes)


class Pins:
    """Solves for the multipliers μ.

    It keeps the block of R among the nodes that were ever pinned. So it must not be shared between
    threads, and each bounded solve makes a new one.

    Attributes
    ----------
    projection : Projection or NodeSubset
    variances : array of shape (nodes,)
        The base variances.
    """

    def __init__(self, projection: Projection | NodeSubset) -> None:
        self.projection = projection
        self.variances = projection.base_variances()
        self._cached_nodes = np.zeros(0, dtype=np.intp)
        self._cached_block = np.zeros((0, 0))

    def multipliers(self, pinned: Array, moves: Array, accuracy: float) -> Array:
        """Return the μ that moves the entries in the mask `pinned` by `moves`.

        All three have shape (nodes, k). A column for which no μ was found is NaN. `accuracy`
        applies where the solve is iterative.
        """
        nodes = np.flatnonzero(pinned.any(axis=1))
        new_nodes = np.setdiff1d(nodes, self._cached_nodes, assume_unique=True)
        if not self._is_worth_caching(len(new_nodes)):
            return self._solve_iteratively(nodes, pinned, moves, accuracy)

        self._cache(new_nodes)
        multipliers = np.zeros(moves.shape)
        pinned_by_column = np.ascontiguousarray(pinned[self._cached_nodes].T)
        for columns in equal_rows(pinned_by_column):
            in_cache = np.flatnonzero(pinned_by_column[columns[0]])
            if len(in_cache):
                entries = np.ix_(self._cached_nodes[in_cache], columns)
                multipliers[entries] = self._solve_directly(in_cache, moves[entries])
        return multipliers

    def _is_worth_caching(self, n_new: int) -> bool:
        n_pins = n_new + len(self._cached_nodes)
        if n_pins > LARGEST_DIRECT:
            return False
        n_entries = n_pins * self.projection.constraints.n_nodes
        return n_new <= _FEW_PINS or n_entries <= _AFFORDABLE_ENTRIES

    def _cache(self, new_nodes: Array) -> None:
        """Add rows and columns to the block of R."""
        if not len(new_nodes):
            return
        n_old = len(self._cached_nodes)
        n_nodes = len(self.variances)
        self._cached_nodes = np.concatenate([self._cached_nodes, new_nodes])
        self._cached_block = np.pad(self._cached_block, (0, len(new_nodes)))
        new_columns = self._cached_block[:, n_old:]
        for chunk in chunks(len(new_nodes), 8 * n_nodes):  # A product makes several temporaries.
            columns = self.projection.covariance_times(unit_columns(n_nodes, new_nodes[chunk]))
            new_columns[:, chunk] = columns[self._cached_nodes]
        self._cached_block[n_old:, :n_old] = new_columns[:n_old].T

    def _solve_directly(self, in_cache: Array, moves: Array) -> Array:
        """Solve for (pins, k) moves that share their pins, given by position in the cache."""
        block = self._cached_block[in_cache][:, in_cache]
        base_variances = self.variances[self._cached_nodes[in_cache]]
        sizes = np.maximum(block.diagonal(), 0.0) + _BASE_VARIANCE_SHARE * base_variances
        scale = reciprocal(np.sqrt(sizes))[:, None]
        block *= scale * scale.T
        block[np.diag_indices_from(block)] += _DIRECT_RIDGE
        return scale * np.linalg.solve(block, scale * moves)

    def _solve_iteratively(
        self, nodes: Array, pinned: Array, moves: Array, accuracy: float
    ) -> Array:
        """Solve by conjugate gradients, among the `nodes` that are pinned in any column."""
        is_pinned = pinned[nodes]
        preconditioner = is_pinned * reciprocal(self.variances[nodes])[:, None]
        ridge = _ITERATIVE_RIDGE * self.variances[nodes, None]
        covariance_times = self.projection.covariance_among(nodes)
        solution, converged = conjugate_gradients(
            lambda values: covariance_times(values) * is_pinned + ridge * values,
            lambda residual: preconditioner * residual,
            np.where(is_pinned, moves[nodes], 0.0),
            _MAX_ITER,
            accuracy,
        )
        multipliers = np.zeros(moves.shape)
        multipliers[nodes] = solution
        multipliers[:, ~converged] = np.nan
        return multipliers

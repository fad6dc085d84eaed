"""Covariances with correlation only among the slots of one series at one temporal order."""

import numpy as np

from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._diagonal import DiagonalCovariance
from reconcile.covariance._moments import borrowed, degrees_of_freedom, node_errors
from reconcile.covariance._shrinkage import (
    require_memory_for_blocks,
    sample_blocks,
    warn_if_singular,
)
from reconcile.hierarchy import Hierarchy, NodeGrid, leaf_counts
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DiagonalMatrix,
    StructuredMatrix,
    reciprocal,
)


class AutoCovariance(CovarianceEstimator):
    """`acov`: the sample covariance among the slots of each series at each order.

    Source: Nystrup and others, as described by Di Fonzo and Girolimetto.

    Parameters
    ----------
    assume_centered : bool
        If False, subtract each column's mean and divide by one row fewer.
    """

    needs_cycles = True

    def __init__(self, *, assume_centered: bool = True) -> None:
        self.assume_centered = assume_centered

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        grid = hierarchy.grid
        centre = not self.assume_centered
        errors, moments = node_errors(residuals, centre)
        variances = borrowed(moments.variances, hierarchy)
        if grid.width == 1:
            return DiagonalMatrix(variances)

        divisor = degrees_of_freedom(len(residuals), centre)
        # The finest order has the most slots, so its blocks are the first to run short of rows.
        finest_variances = variances.reshape(grid.n_series, grid.width)[:, grid.order_slots[1]]
        warn_if_singular(finest_variances, divisor)
        blocks = sample_blocks(errors, variances, grid.n_series, divisor)
        order_of_slot = grid.order_of_slot()
        is_same_order = order_of_slot[:, None] == order_of_slot
        blocks *= is_same_order
        return BlockDiagonalMatrix(blocks)


class MarkovCovariance(CovarianceEstimator):
    """`sar1`, `har1`, `strar1`: slots i and j of one series and order have correlation ρ^|i−j|.

    ρ is the lag-1 autocorrelation of that order's residuals, in time order across cycles.

    Parameters
    ----------
    variances : {"wlsv", "wlsh", "struc"}
        The diagonal: `sar1`, `har1` or `strar1`.
    assume_centered : bool
        If False, the variances are centred. ρ always is.

    Attributes
    ----------
    autocorrelation_ : array of shape (series, orders)
        ρ, with the coarsest order first.
    """

    needs_cycles = True

    def __init__(self, variances: str = "wlsv", *, assume_centered: bool = True) -> None:
        self.variances = variances
        self.assume_centered = assume_centered

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return self.variances != "struc"

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.variances == "wlsv"

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        require_choice("variances", self.variances, ("wlsv", "wlsh", "struc"))
        grid = hierarchy.grid
        variances = self._diagonal(residuals, hierarchy)
        by_order = [_autocorrelation(grid.by_order(residuals, order)) for order in grid.order_slots]
        self.autocorrelation_ = np.column_stack(by_order)
        if grid.width == 1:
            return DiagonalMatrix(variances)
        return BlockDiagonalMatrix(_markov_blocks(variances, self.autocorrelation_, grid))

    def _diagonal(self, residuals: Array, hierarchy: Hierarchy) -> Array:
        """Return the variances, of shape (nodes,)."""
        if self.variances == "struc":
            return leaf_counts(hierarchy, "'strar1'")
        pooled = self.variances == "wlsv"
        estimator = DiagonalCovariance(pooled=pooled, assume_centered=self.assume_centered)
        return estimator.estimate(residuals, hierarchy).diagonal()


def _autocorrelation(periods: Array) -> Array:
    """Return Σ e_t e_{t−1} / Σ e_t² for each centred column of (periods, series) residuals."""
    errors, moments = node_errors(periods, centre=True)
    lagged_products = np.einsum("ij,ij->i", errors[:, 1:], errors[:, :-1])
    return lagged_products * reciprocal(moments.squares)


def _markov_blocks(variances: Array, autocorrelation: Array, grid: NodeGrid) -> Array:
    """Return (series, slots, slots) blocks that hold σ_i σ_j ρ^|i−j| within each order.

    `variances` has shape (nodes,), and `autocorrelation` has shape (series, orders).
    """
    require_memory_for_blocks(grid.n_series, grid.width)
    deviations = np.sqrt(variances).reshape(grid.n_series, grid.width)
    blocks = np.zeros((grid.n_series, grid.width, grid.width))
    for rho, slots in zip(autocorrelation.T, grid.order_slots.values(), strict=True):
        steps = np.arange(slots.stop - slots.start)
        lags = np.abs(steps[:, None] - steps)
        powers = rho[:, None] ** steps
        correlation = powers[:, lags]
        blocks[:, slots, slots] = (
            correlation * deviations[:, slots, None] * deviations[:, None, slots]
        )
    return blocks

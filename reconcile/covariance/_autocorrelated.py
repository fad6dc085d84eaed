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
    """Relates the errors of one series at one temporal order. Its short name is "acov".

    A slot is one period of a cycle, such as the first quarter. The slots of one series at one order
    get their sample covariance. Errors of different series, or at different orders, are taken to be
    independent. Residuals have shape (cycles, nodes).

    Source: Nystrup and others, as described by Di Fonzo and Girolimetto.

    Parameters
    ----------
    assume_centered : bool
        If False, subtract each column's mean and divide by one row fewer.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, with a block for each series.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.

    Examples
    --------
    The nodes are a year and its two halves. Only the halves are related to each other.

    >>> from reconcile import TemporalHierarchy
    >>> residuals = [[4, 1, 3], [0, 1, -1]]
    >>> AutoCovariance().fit(residuals, hierarchy=TemporalHierarchy(2)).covariance_.round(6)
    array([[8., 0., 0.],
           [0., 1., 1.],
           [0., 1., 5.]])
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
    """Gives the errors of one series a correlation that fades with their distance in time.

    A slot is one period of a cycle, such as the first quarter. The slots i and j of one series at
    one temporal order have the correlation ρ^|i−j|. Here ρ is the lag-1 autocorrelation of that
    order's residuals, read in time order across cycles. All other errors are taken to be
    independent. Residuals have shape (cycles, nodes).

    Parameters
    ----------
    variances : {"wlsv", "wlsh", "struc"}, default "wlsv"
        The covariance that supplies the diagonal. With these three, the whole estimator has the
        short names "sar1", "har1" and "strar1".
    assume_centered : bool, default True
        If False, the variances are taken about each column's mean. ρ is always taken about a mean.

    Attributes
    ----------
    autocorrelation_ : array of shape (series, orders)
        ρ, with the coarsest order first.
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, with a block for each series.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.

    Examples
    --------
    The nodes are a year and its two halves. The errors of the halves run 1, 1, −1, −1.

    >>> from reconcile import TemporalHierarchy
    >>> residuals = [[2, 1, 1], [-2, -1, -1]]
    >>> markov = MarkovCovariance().fit(residuals, hierarchy=TemporalHierarchy(2))
    >>> markov.autocorrelation_.round(2)
    array([[-0.5 ,  0.25]])
    >>> markov.covariance_[1:, 1:].round(2)
    array([[1.  , 0.25],
           [0.25, 1.  ]])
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

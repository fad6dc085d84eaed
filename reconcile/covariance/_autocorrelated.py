"""Covariances with correlation only among the slots of one series at one temporal order."""

import numpy as np

from reconcile._messages import require_choice
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._diagonal import DiagonalCovariance
from reconcile.covariance._moments import borrowed, node_errors
from reconcile.covariance._shrinkage import require_blocks, shrunk_blocks, warn_if_short
from reconcile.hierarchy import Hierarchy, leaf_counts
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    DiagonalMatrix,
    StructuredMatrix,
    reciprocal,
)


class AutoCovariance(CovarianceEstimator):
    """`acov`: the sample covariance among the slots of each series at each order.

    Source: Nystrup and others, as described by Di Fonzo and Girolimetto. With
    `assume_centered=False`, each column's mean is subtracted first.
    """

    needs_cycles = True

    def __init__(self, *, assume_centered: bool = True) -> None:
        self.assume_centered = assume_centered

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        centre = not self.assume_centered
        errors, moments = node_errors(residuals, centre)
        variances = borrowed(moments.variances, hierarchy)
        if hierarchy.grid.width == 1:
            return DiagonalMatrix(variances)
        finest = hierarchy.grid.by_order(variances[None], 1).T
        warn_if_short(finest, hierarchy.grid.period, len(residuals) - centre)
        stack = errors.reshape(hierarchy.grid.n_series, hierarchy.grid.width, -1)
        blocks = shrunk_blocks(stack, variances, np.zeros(len(stack)), len(residuals) - centre)
        order = hierarchy.grid.order_of_slot()
        blocks *= order[:, None] == order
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
        if self.variances == "struc":
            variances = leaf_counts(hierarchy, "'strar1'")
        else:
            pooled = self.variances == "wlsv"
            diagonal = DiagonalCovariance(pooled=pooled, assume_centered=self.assume_centered)
            variances = diagonal.estimate(residuals, hierarchy).diagonal()
        self.autocorrelation_ = np.column_stack(
            [
                _lag_one(hierarchy.grid.by_order(residuals, order))
                for order in hierarchy.grid.order_slots
            ]
        )
        if hierarchy.grid.width == 1:
            return DiagonalMatrix(variances)
        require_blocks(hierarchy.grid.n_series, hierarchy.grid.width)
        scale = np.sqrt(variances).reshape(hierarchy.grid.n_series, -1)
        blocks = np.zeros((*scale.shape, hierarchy.grid.width))
        for rho, slots in zip(
            self.autocorrelation_.T, hierarchy.grid.order_slots.values(), strict=True
        ):
            steps = np.arange(slots.stop - slots.start)
            correlation = (rho[:, None] ** steps)[:, np.abs(steps[:, None] - steps)]
            blocks[:, slots, slots] = correlation * scale[:, slots, None] * scale[:, None, slots]
        return BlockDiagonalMatrix(blocks)


def _lag_one(periods: Array) -> Array:
    errors, moments = node_errors(periods, centre=True)
    return np.einsum("ij,ij->i", errors[:, 1:], errors[:, :-1]) * reciprocal(moments.squares)

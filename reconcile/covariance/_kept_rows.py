"""Keeps past residuals, without a second copy of those that a fitted matrix holds already.

With more nodes than rows, the factor of `shr` is the residuals times a number. Those are the
largest problems, where a copy would double the memory of a fit and the size of its pickle.
"""

from typing import NamedTuple

import numpy as np

from reconcile.covariance._base import CovarianceEstimator, without_empty_rows
from reconcile.covariance._sample import ShrinkageCovariance
from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array, LowRankMatrix, SlotMatrix, StructuredMatrix, has_gaps


class _Part(NamedTuple):
    """The residuals of some `slots` of every series, times `scale`, as (series, periods)."""

    slots: slice
    values: Array
    scale: float


class KeptRows:
    """A table of residuals that later changes to the caller's array cannot reach.

    Parameters
    ----------
    residuals : array of shape (rows, nodes)
        Rows that are all NaN are left out.
    fitted : CovarianceEstimator
        Fitted on those residuals. Its matrix may be shared.
    grid : NodeGrid
    """

    def __init__(self, residuals: Array, fitted: CovarianceEstimator, grid: NodeGrid) -> None:
        residuals = without_empty_rows(residuals)
        self._shape = residuals.shape
        self._parts = _shared_parts(residuals, fitted, grid)
        self._gaps = None
        if not self._parts:
            self._parts = [_Part(slice(0, 1), residuals.copy().T, 1.0)]
        elif has_gaps(residuals):  # A factor has zeros there.
            self._gaps = np.packbits(np.isnan(residuals), axis=1)

    def followed_by(self, residuals: Array) -> Array:
        """Return a new table of these rows, and then of more (rows, nodes) residuals."""
        n_rows, n_nodes = self._shape
        table = np.empty((n_rows + len(residuals), n_nodes))
        table[n_rows:] = residuals
        kept = table[:n_rows]
        for slots, values, scale in self._parts:
            n_series = len(values)
            by_slot = values.reshape(n_series, n_rows, -1).swapaxes(0, 1)
            np.divide(by_slot, scale, out=kept.reshape(n_rows, n_series, -1)[:, :, slots])
        if self._gaps is not None:
            kept[np.unpackbits(self._gaps, axis=1, count=n_nodes).view(bool)] = np.nan
        return table


def _shared_parts(residuals: Array, fitted: CovarianceEstimator, grid: NodeGrid) -> list[_Part]:
    """Return the parts of the residuals, or none if the fitted matrix holds none of them."""
    if type(fitted) is not ShrinkageCovariance:
        return []
    if not fitted.assume_centered or fitted.half_life is not None:
        return []
    matrix = fitted.operator_
    intensities = np.atleast_1d(fitted.shrinkage_)
    if isinstance(matrix, LowRankMatrix):
        return [_from_factor(slice(0, 1), matrix, intensities[0])]
    if not isinstance(matrix, SlotMatrix):
        return []

    parts = []
    block: StructuredMatrix
    for order, block, intensity in zip(grid.order_slots, matrix.parts, intensities, strict=True):
        slots = grid.order_slots[order]
        if isinstance(block, LowRankMatrix):
            parts.append(_from_factor(slots, block, intensity))
        else:
            parts.append(_Part(slots, grid.by_order(residuals, order).T.copy(), 1.0))
    return parts


def _from_factor(slots: slice, matrix: LowRankMatrix, intensity: float) -> _Part:
    n_periods = matrix.factor.shape[1]
    return _Part(slots, matrix.factor, np.sqrt((1 - intensity) / n_periods))

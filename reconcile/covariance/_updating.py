"""What a fitted covariance needs of its past, so that it can take in more rows.

A diagonal needs only its running sums. Any other is estimated again from the rows: all of them, or
with a half-life the latest.

Kept rows are no second copy of those that a fitted matrix holds already. With more nodes than rows,
the factor of `shr` is the residuals times a number. Those are the largest problems, where a copy
would double the memory of a fit and the size of its pickle.
"""

from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from reconcile._steps import Columns
from reconcile._typing import CovarianceLike
from reconcile.covariance._base import CovarianceEstimator, without_empty_rows
from reconcile.covariance._diagonal import DiagonalCovariance, diagonal_of
from reconcile.covariance._moments import n_rows_remembered, read_half_life
from reconcile.covariance._sample import ShrinkageCovariance
from reconcile.covariance._sides import PerOrder, side_estimator
from reconcile.hierarchy import CrossTemporalHierarchy, NodeGrid
from reconcile.linalg import Array, LowRankMatrix, SlotMatrix, StructuredMatrix, has_gaps


def n_rows_needed(covariance: CovarianceLike) -> int | None:
    """Return how many of the latest rows count for a covariance, or None if all of them do."""
    if not isinstance(covariance, DiagonalCovariance | ShrinkageCovariance):
        return None
    half_life = read_half_life(covariance.half_life)
    if half_life is None:
        return None
    return n_rows_remembered(half_life)


def has_running_sums(
    fitted: CovarianceEstimator, covariance: CovarianceLike, columns: Columns, along: str | None
) -> bool:
    """Tell whether `with_more_rows` would give what `fit_side` gives on all the rows.

    `fitted` came from `fit_side`. The other arguments may have changed since.
    """
    wanted, _ = side_estimator(covariance, columns, along)
    if isinstance(wanted, PerOrder) and isinstance(fitted, PerOrder):
        has_every_order = len(fitted.estimators_) == len(columns.hierarchy.grid.order_slots)
        are_same = _are_same_diagonal(wanted.estimator, fitted.estimator)
        return has_every_order and are_same and all(map(_kept_sums, fitted.estimators_.values()))
    return _are_same_diagonal(wanted, fitted) and _kept_sums(fitted)


def with_more_rows(
    fitted: CovarianceEstimator, residuals: Array, columns: Columns, along: str | None
) -> CovarianceEstimator:
    """Return a new estimator, for one that `has_running_sums` and more (rows, nodes) residuals."""
    if not isinstance(fitted, PerOrder):
        _, side_columns = side_estimator(fitted, columns, along)
        return _continued(fitted, residuals, side_columns)

    hierarchy = columns.hierarchy
    assert isinstance(hierarchy, CrossTemporalHierarchy)
    series = Columns(hierarchy.cross_sectional)
    updated = clone(fitted)
    updated.estimators_ = {}
    for order, of_order in fitted.estimators_.items():
        periods = hierarchy.grid.by_order(residuals, order)
        updated.estimators_[order] = _continued(of_order, periods, series)
    blocks = [of_order.operator_ for of_order in updated.estimators_.values()]
    updated._store(SlotMatrix(blocks, hierarchy.grid.order_of_slot()), columns)
    return updated


def _are_same_diagonal(first: CovarianceEstimator, second: CovarianceEstimator) -> bool:
    """A subclass does not count, since it may learn more than the sums hold."""
    are_ours = type(first) is type(second) is DiagonalCovariance
    return are_ours and first.get_params() == second.get_params()


def _kept_sums(fitted: CovarianceEstimator) -> bool:
    """Releases up to 1.1 kept none."""
    return isinstance(fitted, DiagonalCovariance) and fitted.sums_ is not None


def _continued(
    fitted: CovarianceEstimator, residuals: Array, columns: Columns
) -> DiagonalCovariance:
    assert isinstance(fitted, DiagonalCovariance)
    assert fitted.sums_ is not None
    residuals = without_empty_rows(residuals)
    updated = clone(fitted)
    updated.sums_ = fitted.sums_
    with np.errstate(over="ignore", invalid="ignore"):  # `_store` names the nodes.
        if not np.isnan(residuals[0]).all():
            updated.sums_ = fitted.sums_.followed_by(residuals)
        matrix = diagonal_of(updated.sums_, columns.hierarchy, pooled=fitted.pooled)
    updated._store(matrix, columns)
    return updated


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

"""Covariances for one side of a cross-temporal hierarchy: one per series, or one per order."""

import numpy as np
from sklearn.base import clone

from reconcile._messages import require_choice
from reconcile._typing import CovarianceLike
from reconcile._validation import Columns, History
from reconcile.covariance._autocorrelated import AutoCovariance, MarkovCovariance
from reconcile.covariance._base import CovarianceEstimator, fit_covariance
from reconcile.covariance._diagonal import (
    DiagonalCovariance,
    IdentityCovariance,
    StructuralCovariance,
)
from reconcile.covariance._fixed import FixedCovariance, size_of
from reconcile.covariance._moments import borrowed, node_moments
from reconcile.covariance._names import make_covariance
from reconcile.covariance._sample import SampleCovariance, ShrinkageCovariance
from reconcile.covariance._shrinkage import require_blocks
from reconcile.covariance._wishart._estimator import WishartCovariance
from reconcile.hierarchy import (
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
    hierarchy_from_parts,
)
from reconcile.linalg import (
    Array,
    BlockDiagonalMatrix,
    Constraints,
    DiagonalMatrix,
    KroneckerConstraints,
    Mask,
    SlotMatrix,
    StructuredMatrix,
)

# These never relate one series to another, so one fit to all series is a fit to each.
_KEEP_SERIES_APART = (
    AutoCovariance,
    DiagonalCovariance,
    IdentityCovariance,
    MarkovCovariance,
    StructuralCovariance,
    WishartCovariance,
)


class _Repeated(CovarianceEstimator):
    def __init__(self, estimator: CovarianceEstimator) -> None:
        self.estimator = estimator

    @property
    def needs_residuals(self) -> bool:  # type: ignore[override]
        return self.estimator.needs_residuals

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return self.estimator.has_units

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.has_units and (isinstance(self, PerOrder) or self.estimator.pools_slots)

    def _fit_one(self, residuals: Array, hierarchy: Hierarchy) -> CovarianceEstimator:
        history = History(residuals if len(residuals) else None)
        return fit_covariance(clone(self.estimator), history, Columns(hierarchy))

    def _fallback(self, residuals: Array, hierarchy: Hierarchy, empty: Array) -> Array:
        """Return borrowed variances, if any series or order has no residuals at all."""
        if not empty.any():
            return np.empty(0)
        variances = node_moments(residuals, centre=False).pooled(hierarchy).variances
        return borrowed(variances, hierarchy).reshape(hierarchy.grid.n_series, -1)


class PerSeries(_Repeated):
    """Fits a temporal covariance to each series by itself."""

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        count, width = hierarchy.grid.n_series, hierarchy.grid.width
        require_blocks(count, width)
        if not self.needs_residuals:
            block = self._fit_one(residuals, hierarchy.temporal).operator_.to_dense()
            return BlockDiagonalMatrix(np.tile(block, (count, 1, 1)))
        grid = residuals.reshape(-1, count, width)
        empty: Mask = np.isnan(grid).all(axis=(0, 2))
        fallback = self._fallback(residuals, hierarchy, empty)
        blocks = [
            np.diag(fallback[series])
            if empty[series]
            else self._fit_one(grid[:, series], hierarchy.temporal).operator_.to_dense()
            for series in range(count)
        ]
        return BlockDiagonalMatrix(np.array(blocks))


class PerOrder(_Repeated):
    """Fits a cross-sectional covariance to each order, and keeps them in `estimators_`."""

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        periods = {k: hierarchy.grid.by_order(residuals, k) for k in hierarchy.orders}
        empty = np.array([len(rows) and np.isnan(rows).all() for rows in periods.values()], bool)
        fallback = self._fallback(residuals, hierarchy, empty)
        self.estimators_ = {}
        parts: list[StructuredMatrix] = []
        for is_empty, (order, slots) in zip(empty, hierarchy.grid.order_slots.items(), strict=True):
            if is_empty:
                parts.append(DiagonalMatrix(fallback[:, slots.start]))
                continue
            self.estimators_[order] = self._fit_one(periods[order], hierarchy.cross_sectional)
            parts.append(self.estimators_[order].operator_)
        return SlotMatrix(parts, hierarchy.grid.order_of_slot())


def side_constraints(hierarchy: Hierarchy, along: str | None) -> Constraints:
    """Return the constraints of one side, or all of them."""
    require_choice("along", along, (None, "temporal", "cross_sectional"))
    if along is not None and isinstance(hierarchy, CrossTemporalHierarchy):
        series, time = hierarchy.cross_sectional.constraints, hierarchy.temporal.constraints
        if along == "temporal":
            return KroneckerConstraints(Constraints.none(series.n_nodes), time)
        return KroneckerConstraints(series, Constraints.none(time.n_nodes))
    if along is not None and (along == "temporal") != isinstance(hierarchy, TemporalHierarchy):
        raise ValueError(
            f"along={along!r} has nothing to enforce in a {type(hierarchy).__name__}. "
            "Leave it out, or use a CrossTemporalHierarchy."
        )
    return hierarchy.constraints


def fit_side(
    covariance: CovarianceLike, history: History, columns: Columns, along: str | None = None
) -> CovarianceEstimator:
    """Fit any form of covariance, for one side of the hierarchy or for all of it."""
    estimator, hierarchy = make_covariance(covariance), columns.hierarchy
    is_whole = (
        isinstance(estimator, FixedCovariance) and size_of(estimator.matrix) == hierarchy.n_nodes
    )
    if along is None or is_whole or not isinstance(hierarchy, CrossTemporalHierarchy):
        return fit_covariance(estimator, history, columns)
    if estimator.needs_residuals:
        history.required_residuals(type(estimator).__name__)
    if along == "cross_sectional":
        return fit_covariance(PerOrder(estimator), history, columns)
    labels, none = hierarchy.cross_sectional.labels, Constraints.none(hierarchy.grid.n_series)
    names = list(labels.names) if labels.is_named and labels.keys is None else None
    free = hierarchy_from_parts(none, names, labels.levels, labels.keys)
    apart = CrossTemporalHierarchy(free, hierarchy.temporal)
    return fit_covariance(_for_each_series(estimator), history, Columns(apart))


def _for_each_series(estimator: CovarianceEstimator) -> CovarianceEstimator:
    """Return an estimator that gives each series the covariance that `estimator` would.

    `PerSeries` does that for any estimator, one series at a time. Most of ours can do all series
    in one batch, which is much faster.
    """
    if isinstance(estimator, _KEEP_SERIES_APART):
        return estimator
    if not isinstance(estimator, SampleCovariance | ShrinkageCovariance):
        return PerSeries(estimator)
    if estimator.blocks is None:
        return clone(estimator).set_params(blocks="series")
    if estimator.blocks == "order":  # A block across one series is just its pooled variance.
        return DiagonalCovariance(assume_centered=estimator.assume_centered)
    return estimator

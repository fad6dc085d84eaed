"""Covariances for one side of a cross-temporal hierarchy: one per series, or one per order."""

import numpy as np
from sklearn.base import clone

from reconcile._messages import require_choice
from reconcile._steps import Columns, History
from reconcile._typing import CovarianceLike
from reconcile.covariance._autocorrelated import AutoCovariance, MarkovCovariance
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._diagonal import (
    DiagonalCovariance,
    IdentityCovariance,
    StructuralCovariance,
)
from reconcile.covariance._fixed import FixedCovariance, size_of
from reconcile.covariance._moments import borrowed, node_moments, read_half_life
from reconcile.covariance._names import make_covariance
from reconcile.covariance._sample import SampleCovariance, ShrinkageCovariance
from reconcile.covariance._shrinkage import require_memory_for_blocks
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
    """Fits a copy of `estimator` to each series or order. `fit_side` makes it."""

    def __init__(self, estimator: CovarianceEstimator) -> None:
        self.estimator = estimator

    @property
    def needs_residuals(self) -> bool:  # type: ignore[override]
        return self.estimator.needs_residuals

    @property
    def has_units(self) -> bool:  # type: ignore[override]
        return self.estimator.has_units

    def _fit_part(
        self, residuals: Array, hierarchy: Hierarchy, rows_in_cycle: int = 1
    ) -> CovarianceEstimator:
        """Fit a copy of the estimator to the (rows, nodes) residuals of one series or order."""
        estimator = clone(self.estimator)
        if isinstance(estimator, DiagonalCovariance | ShrinkageCovariance):
            half_life = read_half_life(estimator.half_life)
            if half_life is not None:  # The user counts it in cycles.
                estimator.half_life = half_life * rows_in_cycle
        history = History()
        if len(residuals):
            history = History(residuals)
        return estimator._fit_history(history, Columns(hierarchy))


class PerSeries(_Repeated):
    """Fits a temporal covariance to each series by itself. The result has a block per series."""

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.has_units and self.estimator.pools_slots

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        grid = hierarchy.grid
        require_memory_for_blocks(grid.n_series, grid.width)
        if not self.needs_residuals:
            block = self._fit_part(residuals, hierarchy.temporal).operator_.to_dense()
            return BlockDiagonalMatrix(np.tile(block, (grid.n_series, 1, 1)))

        by_series = residuals.reshape(-1, grid.n_series, grid.width)
        is_empty = np.isnan(by_series).all(axis=(0, 2))
        blocks = np.empty((grid.n_series, grid.width, grid.width))
        if is_empty.any():
            variances = _pooled_variances(residuals, hierarchy)
            for series in np.flatnonzero(is_empty):
                blocks[series] = np.diag(variances[series])
        for series in np.flatnonzero(~is_empty):
            fitted = self._fit_part(by_series[:, series], hierarchy.temporal)
            blocks[series] = fitted.operator_.to_dense()
        return BlockDiagonalMatrix(blocks)


class PerOrder(_Repeated):
    """Fits a cross-sectional covariance to each temporal order, which all its slots then share.

    Attributes
    ----------
    estimators_ : dict of CovarianceEstimator, by order
        An order whose residuals are all missing has none. It gets a diagonal of borrowed variances.
    """

    @property
    def pools_slots(self) -> bool:  # type: ignore[override]
        return self.has_units

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        grid = hierarchy.grid
        self.estimators_ = {}
        borrowed_variances = None
        blocks: list[StructuredMatrix] = []
        for order, slots in grid.order_slots.items():
            periods = grid.by_order(residuals, order)
            if len(periods) and np.isnan(periods).all():
                if borrowed_variances is None:
                    borrowed_variances = _pooled_variances(residuals, hierarchy)
                blocks.append(DiagonalMatrix(borrowed_variances[:, slots.start]))
            else:
                n_slots = slots.stop - slots.start
                self.estimators_[order] = self._fit_part(
                    periods, hierarchy.cross_sectional, n_slots
                )
                blocks.append(self.estimators_[order].operator_)
        return SlotMatrix(blocks, grid.order_of_slot())


def _pooled_variances(residuals: Array, hierarchy: Hierarchy) -> Array:
    """Return variances of shape (series, slots), borrowed for those that have no residuals."""
    moments = node_moments(residuals, centre=False).pooled(hierarchy)
    variances = borrowed(moments.variances, hierarchy)
    return variances.reshape(hierarchy.grid.n_series, -1)


def side_constraints(hierarchy: Hierarchy, along: str | None) -> Constraints:
    """Return the constraints of the side that `along` names, or all of them if it is None."""
    require_choice("along", along, (None, "temporal", "cross_sectional"))
    if along is None:
        return hierarchy.constraints

    if isinstance(hierarchy, CrossTemporalHierarchy):
        across_series = hierarchy.cross_sectional.constraints
        across_time = hierarchy.temporal.constraints
        if along == "temporal":
            return KroneckerConstraints(Constraints.none(across_series.n_nodes), across_time)
        return KroneckerConstraints(across_series, Constraints.none(across_time.n_nodes))

    wants_temporal = along == "temporal"
    if wants_temporal != isinstance(hierarchy, TemporalHierarchy):
        raise ValueError(
            f"along={along!r} has nothing to enforce in a {type(hierarchy).__name__}. "
            "Leave it out, or use a CrossTemporalHierarchy."
        )
    return hierarchy.constraints


def fit_side(
    covariance: CovarianceLike,
    history: History,
    columns: Columns,
    along: str | None = None,
    *,
    weights_each_row: bool = False,
) -> CovarianceEstimator:
    """Return a new estimator for any form of `covariance`, fitted on data that is read already.

    In a cross-temporal hierarchy, along="temporal" gives each series a covariance of its own, and
    along="cross_sectional" gives each temporal order one. The fitted matrix always has shape
    (nodes, nodes), and a given matrix of that shape is used as it is.

    `weights_each_row` says that the caller can use an estimator that follows the forecasts.
    """
    estimator, side_columns = side_estimator(covariance, columns, along)
    if estimator.follows_forecasts and not weights_each_row:
        raise ValueError(
            f"covariance={covariance!r} gives each row weights of its own, which only "
            "MinTReconciler can use. Use that, or 'struc' here."
        )
    if along is not None and estimator.needs_residuals and history.residuals is None:
        # Raise here, so that the error names the user's estimator and not our wrapper.
        history.required_residuals(type(make_covariance(covariance)).__name__)
    return estimator._fit_history(history, side_columns)


def side_estimator(
    covariance: CovarianceLike, columns: Columns, along: str | None
) -> tuple[CovarianceEstimator, Columns]:
    """Return the new estimator that `fit_side` fits, and the columns that it is fitted for."""
    estimator = make_covariance(covariance)
    hierarchy = columns.hierarchy
    if along is None or not isinstance(hierarchy, CrossTemporalHierarchy):
        return estimator, columns
    if estimator.follows_forecasts:
        return estimator, columns
    if isinstance(estimator, FixedCovariance) and size_of(estimator.matrix) == hierarchy.n_nodes:
        return estimator, columns
    if along == "cross_sectional":
        return PerOrder(estimator), columns
    return _for_each_series(estimator), Columns(_without_sums_across_series(hierarchy))


def _without_sums_across_series(hierarchy: CrossTemporalHierarchy) -> CrossTemporalHierarchy:
    """Return a hierarchy of the same nodes, names and levels, with only the sums in time."""
    labels = hierarchy.cross_sectional.labels
    names = None
    if labels.is_named and labels.keys is None:  # Names from keys are built only when needed.
        names = list(labels.names)
    no_constraints = Constraints.none(hierarchy.grid.n_series)
    series = hierarchy_from_parts(no_constraints, names, labels.levels, labels.keys)
    return CrossTemporalHierarchy(series, hierarchy.temporal)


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
        if isinstance(estimator, ShrinkageCovariance) and estimator.half_life is not None:
            return PerSeries(estimator)
        return DiagonalCovariance(assume_centered=estimator.assume_centered)
    return estimator

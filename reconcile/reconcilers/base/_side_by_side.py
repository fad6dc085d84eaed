"""The base class of the two cross-temporal heuristics, which have a projection for each side."""

from reconcile._steps import Capabilities, projection
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, Columns, History
from reconcile.covariance import CovarianceEstimator, CovarianceSlots, fit_side, side_constraints
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    TemporalHierarchy,
    unconstrained,
)
from reconcile.linalg import Array, DiagonalMatrix, Operator, SlotMatrix, Solver, by_slots
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.guards._singular import checked_solver
from reconcile.reconcilers.limits._limits import Limits
from reconcile.reconcilers.solving._gaps import reconcile_linearly

SIDES = ("temporal", "cross_sectional")


class SideBySide(CovarianceSlots, Reconciler):
    """Learns a projection for each side. Subclasses combine them in `apply_map`.

    T_i is the MinT projection of series i along time, from its own residuals. M_k is the one across
    series at the temporal order k, from that order's residuals.

    Attributes
    ----------
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
        The covariances behind the T_i and the M_k.
    """

    _covariance_slots = SIDES
    temporal: CovarianceLike
    cross_sectional: CovarianceLike
    nonnegative: bool | str

    _limits: Limits
    _grid: CrossTemporalHierarchy  # The hierarchy, with both sides even if it was given with one.
    _in_time: Solver  # Applies all the T_i.
    _by_order: list[Solver]  # Each M_k, coarsest order first.
    _nearest: Solver  # For all the constraints. It fills gaps, and lifts negative results.

    def capabilities(self) -> Capabilities:
        return projection(bounded=bool(self.nonnegative))

    def learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        columns = self._cross_temporal_columns()
        hierarchy = columns.hierarchy
        assert isinstance(hierarchy, CrossTemporalHierarchy)
        self._grid = hierarchy

        in_time = self._fit_side("temporal", history, columns)
        across = self._fit_side("cross_sectional", history, columns)
        if not isinstance(across.operator_, SlotMatrix):
            raise ValueError(
                f"A fixed cross_sectional covariance must cover the {hierarchy.grid.n_series} "
                "series, not every node."
            )
        self.temporal_estimator_ = in_time
        self.cross_sectional_estimator_ = across

        time_sums = side_constraints(hierarchy, "temporal")
        self._in_time = checked_solver(Solver(time_sums, in_time.operator_))
        series_sums = hierarchy.cross_sectional.constraints
        self._by_order = [
            checked_solver(Solver(series_sums, covariance)) for covariance in across.operator_.parts
        ]
        if hierarchy.grid.width > 1:
            variances = in_time.operator_.diagonal()
        else:
            variances = across.operator_.diagonal()
        self._nearest = Solver(self.hierarchy_.constraints, DiagonalMatrix(variances))

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._nearest, self._limits, batch)

    def _cross_temporal_columns(self) -> Columns:
        """Treat a hierarchy of one side as a cross-temporal one, with no sums on the other."""
        hierarchy = self.hierarchy_
        if isinstance(hierarchy, CrossSectionalHierarchy):
            return Columns(CrossTemporalHierarchy(hierarchy, TemporalHierarchy(1)))
        if isinstance(hierarchy, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(unconstrained(1), hierarchy))
        return self._columns

    def _fit_side(self, side: str, history: History, columns: Columns) -> CovarianceEstimator:
        """Fit one side's covariance. With one slot or one series, there is nothing to learn."""
        grid = columns.hierarchy.grid
        covariance: CovarianceLike = "ols"
        if side == "temporal" and grid.width > 1:
            covariance = self.temporal
        elif side == "cross_sectional" and grid.n_series > 1:
            covariance = self.cross_sectional
        return fit_side(covariance, history, columns, side)

    def _along(self, side: str, columns: Array, *, transposed: bool = False) -> Array:
        """Apply all the T_i, or all the M_k, or their transposes, to (nodes, any) columns."""

        def projection_of(solver: Solver) -> Operator:
            if transposed:
                return solver.projection.transposed
            return solver.projection.apply

        if side == "temporal":
            return projection_of(self._in_time)(columns)
        grid = self._grid.grid
        projections = [projection_of(solver) for solver in self._by_order]
        maps = zip(grid.order_slots.values(), projections, strict=True)
        return by_slots(maps, columns, grid.width)

"""Bottom-up reconciliation, and the form of MinT that stands for it on a calendar."""

import numpy as np

from reconcile._steps import Batch, Capabilities, Causes, History, projection
from reconcile.covariance import side_constraints
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    DiagonalMatrix,
    DistributedMatrix,
    KroneckerConstraints,
    LowRankMatrix,
    Solver,
    StructuredMatrix,
    chunks,
    dense,
    has_gaps,
    map_rows,
    row_squares,
)
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._mint import MinTDriver, MinTReconciler
from reconcile.reconcilers._projector import bottom_up_solver
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers._window_plan import WindowPlan, forecasting_methods, refuse_overrides


class BottomUpReconciler(Reconciler):
    """Keeps the bottom forecasts, and sums them up. Needs no residuals.

    reconciled = S b, for the bottom forecasts b and the summing matrix S. The other forecasts only
    serve to fill gaps in b. Forecasts have shape (rows, nodes), or (nodes,) for one row.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    along : {None, "temporal", "cross_sectional"}, default None
        Sum up only one side of a cross-temporal hierarchy.
    nonnegative : {False, True, "clip"}, default False
        Zero the negative bottom forecasts first. With negative weights in the hierarchy, True
        also keeps the upper nodes non-negative.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> BottomUpReconciler(CrossSectionalHierarchy([[1, 1]])).fit().transform([12, 4, 5])
    array([9., 4., 5.])
    """

    _limits: Limits

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        *,
        along: str | None = None,
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.along = along
        self.nonnegative = nonnegative

    def capabilities(self) -> Capabilities:
        return projection(
            bounded=bool(self.nonnegative),
            adds_up=self.along is None,
            takes_dask=True,
            learns=False,
        )

    def learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        side = side_constraints(self.hierarchy_, self.along)
        self._filler = bottom_up_solver(self.hierarchy_.constraints, side)

    def reconcile(self, batch: Batch) -> Array:
        constraints = self._filler.constraints
        rows = batch.values
        if self._limits.nonnegative:
            rows = rows.copy()
            rows[:, constraints.bottom] = np.maximum(rows[:, constraints.bottom], 0.0)
        result = map_rows(self.apply_map, rows)
        if has_gaps(result):
            has_gap = np.isnan(result).any(axis=1)
            result[has_gap] = self._filler.project(rows[has_gap])
        if not self._limits.nonnegative:
            return result
        # A negative weight, or a filled gap, can still leave a node below zero.
        nearest = Solver(constraints, DiagonalMatrix(self.hierarchy_.constraints.sizes()))
        return self._limits.lift_negatives(nearest, batch.holding(result))

    def apply_map(self, columns: Array) -> Array:
        return self._filler.constraints.sum_up(columns)

    def apply_transposed(self, columns: Array) -> Array:
        return self._filler.constraints.onto_bottom(columns)

    @property
    def driver(self) -> "BottomUpDriver":
        return BottomUpDriver(self)


class BottomUpDriver(ReconcilerDriver):
    """Knows that the map of bottom-up only sums."""

    step: BottomUpReconciler

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        bottom_up = self.step
        if bottom_up.along is not None:
            return super().window_plan(finest, series)
        theirs = forecasting_methods(type(bottom_up))
        refuse_overrides(bottom_up, theirs, forecasting_methods(BottomUpReconciler))
        member = FinestUpReconciler(covariance="struc", nonnegative=bool(bottom_up.nonnegative))
        return WindowPlan([member], [1.0])

    def variance_of(self, errors: StructuredMatrix) -> Array:
        """For W = D + F F', sum up D and the rows of F, which needs no solve for each node."""
        is_distributed = isinstance(errors, DistributedMatrix)
        if is_distributed or not isinstance(errors, DiagonalMatrix | LowRankMatrix):
            return super().variance_of(errors)
        constraints = side_constraints(self.columns.hierarchy, self.step.along)
        variance = constraints.summing.power(2) @ errors.variances[constraints.bottom]
        if isinstance(errors, LowRankMatrix):
            for part in chunks(errors.factor.shape[1], constraints.n_nodes):
                variance += row_squares(self.step.apply_map(dense(errors.factor[:, part])))
        return variance


class FinestUpReconciler(MinTReconciler):
    """Keeps the bottom series' finest forecasts, and uses the others only in their gaps.

    Summing alone would not do, since a window may lack the finest grain in places. Whoever builds
    its covariance must give those forecasts a variance of zero.
    """

    def reconcile(self, batch: Batch) -> Array:
        return super().reconcile(_bottom_series_alone(batch, self.hierarchy_))

    @property
    def driver(self) -> "FinestUpDriver":
        return FinestUpDriver(self)


class FinestUpDriver(MinTDriver):
    """Explains a result by the same forecasts that `FinestUpReconciler` made it from."""

    trusts_finest_bottom = True

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return super().causes(_bottom_series_alone(batch, self.columns.hierarchy), wanted, result)


def _bottom_series_alone(batch: Batch, hierarchy: Hierarchy) -> Batch:
    """Blank the upper series in each period in which every bottom series has a forecast."""
    constraints = hierarchy.constraints
    assert isinstance(constraints, KroneckerConstraints)
    series = constraints.series
    grid = batch.values.reshape(len(batch.values), series.n_nodes, -1).copy()
    is_complete = ~np.isnan(grid[:, series.bottom]).any(axis=1, keepdims=True)
    grid[:, series.upper] = np.where(is_complete, np.nan, grid[:, series.upper])
    return batch.holding(grid.reshape(batch.values.shape))

"""What the two cross-temporal heuristics share: a projection for each side."""

from typing import Any

from reconcile._steps import Capabilities, projection
from reconcile._validation import Batch, Columns, History
from reconcile.covariance import CovarianceSlots, fit_side, side_constraints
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
    """Learns T_i for each series and M_k for each order. Subclasses combine them in `apply_map`."""

    _covariance_slots = SIDES
    temporal: Any
    cross_sectional: Any
    nonnegative: bool | str
    _limits: Limits

    def capabilities(self) -> Capabilities:
        return projection(bounded=bool(self.nonnegative))

    def learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        columns = self._grid_columns()
        grid = columns.hierarchy
        assert isinstance(grid, CrossTemporalHierarchy)
        self._grid = grid
        has_time, has_series = grid.grid.width > 1, grid.grid.n_series > 1
        in_time = fit_side(self.temporal if has_time else "ols", history, columns, "temporal")
        across = fit_side(
            self.cross_sectional if has_series else "ols", history, columns, "cross_sectional"
        )
        if not isinstance(across.operator_, SlotMatrix):
            raise ValueError(
                f"A fixed cross_sectional covariance must cover the {grid.grid.n_series} series, "
                "not every node."
            )
        self.temporal_estimator_, self.cross_sectional_estimator_ = in_time, across
        self._in_time = checked_solver(
            Solver(side_constraints(grid, "temporal"), in_time.operator_)
        )
        series = grid.cross_sectional.constraints
        self._by_order = [checked_solver(Solver(series, part)) for part in across.operator_.parts]
        variances = (in_time if has_time else across).operator_.diagonal()
        self._nearest = Solver(self.hierarchy_.constraints, DiagonalMatrix(variances))

    def _grid_columns(self) -> Columns:
        """A hierarchy of one side is cross-temporal with nothing on the other."""
        one = self.hierarchy_
        if isinstance(one, CrossSectionalHierarchy):
            return Columns(CrossTemporalHierarchy(one, TemporalHierarchy(1)))
        if isinstance(one, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(unconstrained(1), one))
        return self._columns

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._nearest, self._limits, batch)

    def _along(self, side: str, columns: Array, *, transposed: bool = False) -> Array:
        def product(solver: Solver) -> Operator:
            return solver.projection.transposed if transposed else solver.projection.apply

        if side == "temporal":
            return product(self._in_time)(columns)
        maps = zip(self._grid.grid.order_slots.values(), map(product, self._by_order), strict=True)
        return by_slots(maps, columns, self._grid.grid.width)

"""What the two cross-temporal heuristics share: a projection for each side."""

from typing import Any

import numpy as np

from reconcile._validation import Batch, Columns, History
from reconcile.covariance._names import CovarianceSlots
from reconcile.covariance._sides import fit_side, side_constraints
from reconcile.hierarchy import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
from reconcile.linalg import DiagonalMatrix, SlotMatrix
from reconcile.linalg._arrays import Array
from reconcile.linalg._solver import Solver
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._gaps import reconcile_linearly
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._mint import checked_solver

SIDES = ("temporal", "cross_sectional")


class SideBySide(CovarianceSlots, Reconciler):
    """Learns T_i for each series and M_k for each order. Subclasses combine them in `_linear`."""

    _covariance_slots = SIDES
    temporal: Any
    cross_sectional: Any
    nonnegative: bool | str

    def _learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        columns = self._grid_columns()
        grid = columns.hierarchy
        assert isinstance(grid, CrossTemporalHierarchy)
        self._grid = grid
        has_time, has_series = grid._width > 1, grid._n_series > 1
        in_time = fit_side(self.temporal if has_time else "ols", history, columns, "temporal")
        across = fit_side(
            self.cross_sectional if has_series else "ols", history, columns, "cross_sectional"
        )
        if not isinstance(across.operator_, SlotMatrix):
            raise ValueError(
                f"A fixed cross_sectional covariance must cover the {grid._n_series} series, "
                "not every node."
            )
        self.temporal_estimator_, self.cross_sectional_estimator_ = in_time, across
        self._in_time = checked_solver(
            Solver(side_constraints(grid, "temporal"), in_time.operator_)
        )
        series = grid.cross_sectional._constraints
        self._by_order = [checked_solver(Solver(series, part)) for part in across.operator_._parts]
        variances = (in_time if has_time else across).operator_.diagonal()
        self._nearest = Solver(self.hierarchy_._constraints, DiagonalMatrix(variances))

    def _grid_columns(self) -> Columns:
        """A hierarchy of one side is cross-temporal with nothing on the other."""
        one = self.hierarchy_
        if isinstance(one, CrossSectionalHierarchy):
            return Columns(CrossTemporalHierarchy(one, TemporalHierarchy(1)))
        if isinstance(one, TemporalHierarchy):
            return Columns(CrossTemporalHierarchy(CrossSectionalHierarchy._unconstrained(1), one))
        return self._columns

    def _reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self._linear, self._nearest, self._limits, batch)

    def _along(self, side: str, columns: Array) -> Array:
        if side == "temporal":
            return self._in_time.projection.apply(columns)
        grid = columns.reshape(self._grid._n_series, self._grid._width, -1)
        result = np.empty(grid.shape)
        for slots, solver in zip(self._grid._order_slots.values(), self._by_order, strict=True):
            projected = solver.projection.apply(grid[:, slots].reshape(len(grid), -1))
            result[:, slots] = projected.reshape(len(grid), -1, grid.shape[2])
        return result.reshape(columns.shape)

"""Bottom-up reconciliation."""

import numpy as np

from reconcile._validation import Batch, History
from reconcile.covariance._sides import side_constraints
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import DiagonalMatrix, LowRankMatrix, StructuredMatrix
from reconcile.linalg._arrays import Array, chunks, dense, map_rows, row_squares
from reconcile.linalg._solver import Solver, has_gaps
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._gaps import bottom_up_solver
from reconcile.reconcilers._limits import Limits


class BottomUpReconciler(Reconciler):
    """Keeps the bottom forecasts, and sums them up. Needs no residuals.

    Parameters
    ----------
    hierarchy : Hierarchy
    along : {None, "temporal", "cross_sectional"}
        Sum up only one side of a cross-temporal hierarchy.
    nonnegative : {False, True, "clip"}
        Zero the negative bottom forecasts first. With negative weights in the hierarchy, True
        also keeps the upper nodes non-negative.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> BottomUpReconciler(CrossSectionalHierarchy([[1, 1]])).fit().transform([12, 4, 5])
    array([9., 4., 5.])
    """

    _takes_dask = True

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

    def _learn(self, history: History) -> None:
        self._limits = Limits(self._columns, self.nonnegative)
        self._filler = bottom_up_solver(
            self.hierarchy_, side_constraints(self.hierarchy_, self.along)
        )

    def _reconcile(self, batch: Batch) -> Array:
        constraints, rows = self._filler.constraints, batch.values
        if self._limits.nonnegative:
            rows = rows.copy()
            rows[:, constraints.bottom] = np.maximum(rows[:, constraints.bottom], 0.0)
        result = map_rows(self._linear, rows)
        if has_gaps(result):
            at = np.isnan(result).any(axis=1)
            result[at] = self._filler.project(rows[at])
        if not self._limits.nonnegative:
            return result
        nearest = Solver(constraints, DiagonalMatrix(self.hierarchy_._sizes()))
        return self._limits.lift_negatives(nearest, batch.holding(result))

    def _linear(self, columns: Array) -> Array:
        return self._filler.constraints.sum_up(columns)

    def _variance(self, errors: StructuredMatrix) -> Array:
        if not isinstance(errors, DiagonalMatrix | LowRankMatrix) or not getattr(
            errors, "_is_local", True
        ):
            return super()._variance(errors)
        constraints = self._filler.constraints
        variance = constraints.summing.power(2) @ errors._variances[constraints.bottom]
        if isinstance(errors, LowRankMatrix):
            for part in chunks(errors._factor.shape[1], constraints.n_nodes):
                variance += row_squares(self._linear(dense(errors._factor[:, part])))
        return variance

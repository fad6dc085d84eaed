"""Minimum-trace reconciliation."""

from typing import overload

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Capabilities, projection
from reconcile._typing import Bounds, CovarianceLike, FrameT, NodeSelector, OptionValue, TableLike
from reconcile._validation import Batch, History
from reconcile.covariance import CovarianceSlots, fit_side, side_constraints
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Box, Solver, StructuredMatrix
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._bounds import BOUNDS
from reconcile.reconcilers._limits import Limits, solve_within


class MinTReconciler(CovarianceSlots, Reconciler):
    """The forecasts that add up and are nearest to the base ones, given their error covariance W.

    reconciled = base − W C' (C W C')⁻¹ C base, for the constraints C y = 0. Source:
    Wickramasuriya, Athanasopoulos and Hyndman; across series and time, Di Fonzo and Girolimetto.

    Parameters
    ----------
    hierarchy : Hierarchy
    covariance : str, estimator or matrix
        A short name such as "ols", "wlsv" or "shr"; an estimator from `reconcile.covariance`;
        or any estimator with `fit` and `covariance_`.
    along : {None, "temporal", "cross_sectional"}
        Enforce only one side of a cross-temporal hierarchy, with a covariance for each series
        or for each order.
    nonnegative : {False, True, "clip", "kann"}
        True is the exact optimum with no negative node. "clip" zeroes negative bottom values
        and sums up again. "kann" repeats adding the projected shortfall.
    bounds : (lower, upper), optional
        Each is None, a number, a value for each node, or a mapping by node or level name.
    immutable : names of nodes or levels, or positions, optional
        Nodes that keep their base forecast.

    Attributes
    ----------
    covariance_estimator_ : CovarianceEstimator

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> MinTReconciler(total, "ols").fit().transform([12, 4, 5])
    array([11.,  5.,  6.])
    >>> MinTReconciler(total, "ols", immutable="T").fit().transform([12, 4, 5])
    array([12. ,  5.5,  6.5])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "shr",
        *,
        along: str | None = None,
        nonnegative: bool | str = False,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.along = along
        self.nonnegative = nonnegative
        self.bounds = bounds
        self.immutable = immutable

    @overload  # type: ignore[override]
    def transform(self, X: FrameT, **options: OptionValue) -> FrameT: ...
    @overload
    def transform(self, X: TableLike, **options: OptionValue) -> Array: ...
    def transform(self, X: TableLike, *, bounds: Bounds | None = None) -> TableLike:  # type: ignore[misc]
        """Return the reconciled forecasts, in the form of the base forecasts X.

        `bounds` may differ by row, and hold on top of those given to the constructor.
        """
        return super().transform(X, bounds=bounds)

    def capabilities(self) -> Capabilities:
        bounded = bool(self.nonnegative) or self.bounds is not None
        return projection(
            bounded=bounded, adds_up=self.along is None, takes_dask=True, options=[BOUNDS]
        )

    def learn(self, history: History) -> None:
        constraints = side_constraints(self.hierarchy_, self.along)
        self._limits = Limits(self._columns, self.nonnegative, self.bounds, self.immutable)
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns, self.along)
        self._solver = checked_solver(Solver(constraints, self.covariance_estimator_.operator_))
        self._pinned = self._limits.immutable
        if len(self._pinned):
            # A linear map can keep only those that the others do not already determine.
            is_pinned = np.isin(np.arange(constraints.n_nodes), self._pinned)
            self._pinned = self._pinned[constraints.restrict(is_pinned).constraints.bottom]

    def reconcile(self, batch: Batch) -> Array:
        return self._limits.reconcile(self._solver, batch)

    def apply_map(self, columns: Array) -> Array:
        if not len(self._pinned):
            return self._solver.projection.apply(columns)
        rows = columns.T
        box = Box(np.full(rows.shape, -np.inf), np.full(rows.shape, np.inf))
        box.lower[:, self._pinned] = box.upper[:, self._pinned] = rows[:, self._pinned]
        return solve_within(self._solver, Batch.of(rows), box, self._columns).T

    def own_covariance(self) -> StructuredMatrix | None:
        estimator = self.covariance_estimator_
        return estimator.operator_ if estimator.has_units else None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        if errors is self._solver.covariance and not len(self._pinned):
            return self._solver.projection.variance()
        return super().variance_of(errors)


def checked_solver(solver: Solver) -> Solver:
    """Factorise now, and warn if the covariance cannot decide the answer by itself."""
    if not solver.covariance.diagonal().any():
        warn("Every residual is zero, so all nodes count alike, as with 'ols'.")
    elif solver.projection.singular:
        warn(
            "The covariance is singular, as with too few rows of residuals, so the result is its "
            "limit with a vanishing ridge. Prefer shrinkage ('shr') or a diagonal ('wlsv')."
        )
    return solver

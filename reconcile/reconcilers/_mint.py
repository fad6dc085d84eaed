"""Minimum-trace reconciliation."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, overload

import numpy as np

from reconcile._messages import require_choice, warn
from reconcile._steps import Capabilities, Causes, in_units, projection
from reconcile._typing import Bound, Bounds, CovarianceLike, FrameT, NodeSelector, TableLike
from reconcile._validation import STD, Batch, History
from reconcile.covariance import CovarianceSlots, fit_side, side_constraints
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    Guard,
    Solver,
    StructuredMatrix,
    map_rows,
    propagated_variance,
)
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._bounds import BOUNDS, FIXED
from reconcile.reconcilers._limits import Limits, solve_within
from reconcile.reconcilers._robust import guard_for, warn_of_spread
from reconcile.reconcilers._weights import Weights, by_std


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
    robust : bool
        Keep a disagreement far beyond any in the history, as from a launch or one wild forecast,
        from spreading to unrelated series. A row without one gets the textbook answer.
    rescale : bool
        Weight each row by the `std` given to `transform`: W keeps its correlations and takes those
        deviations. Far ahead this can do harm, which `AutoReconciler` guards against.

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

    _rescaled_reach: ClassVar[float | None] = None

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "shr",
        *,
        along: str | None = None,
        nonnegative: bool | str = False,
        bounds: Bounds | None = None,
        immutable: NodeSelector | None = None,
        robust: bool = False,
        rescale: bool = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.along = along
        self.nonnegative = nonnegative
        self.bounds = bounds
        self.immutable = immutable
        self.robust = robust
        self.rescale = rescale

    @overload  # type: ignore[override]
    def transform(
        self,
        X: FrameT,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> FrameT: ...
    @overload
    def transform(
        self,
        X: TableLike,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> Array: ...
    def transform(
        self,
        X: TableLike,
        *,
        bounds: Bounds | None = None,
        fixed: Bound = None,
        std: TableLike | None = None,
    ) -> TableLike:
        """Return the reconciled forecasts, in the form of the base forecasts X.

        `bounds` may differ by row, and hold on top of those given to the constructor. `fixed`
        is like X, and NaN but for values that the result must take; a mapping by node works too.
        `std` is like X too, and needs `rescale=True`. A NaN there keeps the size that was learnt.
        """
        if std is not None and not self.rescale:
            raise TypeError("This MinTReconciler does not take 'std'. Set rescale=True to use it.")
        return super().transform(X, bounds=bounds, fixed=fixed, std=std)

    def capabilities(self) -> Capabilities:
        estimator = vars(self).get("covariance_estimator_")
        bounded = bool(self.nonnegative) or self.bounds is not None
        return projection(
            bounded=bounded,
            adds_up=self.along is None,
            learns=self.robust or estimator is None or estimator.needs_residuals,
            takes_dask=True,
            exempt=in_units("bounds", self.bounds is not None),
            options=[BOUNDS, FIXED, *[STD] * bool(self.rescale)],
        )

    def learn(self, history: History) -> None:
        require_choice("robust", self.robust, (False, True))
        require_choice("rescale", self.rescale, (False, True))
        constraints = side_constraints(self.hierarchy_, self.along)
        self._limits = Limits(self._columns, self.nonnegative, self.bounds, self.immutable)
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns, self.along)
        self._solver = checked_solver(Solver(constraints, self.covariance_estimator_.operator_))
        self._guard = self._learn_guard(history.residuals) if self.robust else None
        self._pinned = self._limits.immutable
        if len(self._pinned):
            # A linear map can keep only those that the others do not already determine.
            is_pinned = np.isin(np.arange(constraints.n_nodes), self._pinned)
            self._pinned = self._pinned[constraints.restrict(is_pinned).constraints.bottom]

    def reconcile(self, batch: Batch) -> Array:
        return self._by_weights(self._reconcile_with, batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self._by_weights(self._residuals_with, batch)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        weights = self.weights_for(batch.get(STD))
        pull = weights.solver.projection_for(~np.isnan(batch.values[0])).transposed(
            wanted[:, None]
        )[:, 0]
        base, guarded = np.nan_to_num([batch.values[0], self._guarded(weights, batch.values)[0]])
        is_limited = self._limits.nonnegative or self._limits.has_box(batch)
        return Causes(
            pull, pull @ (guarded - base), bool(is_limited) * (wanted @ result - pull @ guarded)
        )

    def guarded(self, rows: Array) -> Array:
        """Internal. Return the rows that another reconciler must start from to be as robust."""
        return rows if self._guard is None else self._guard.guarded(rows).rows

    def apply_map(self, columns: Array) -> Array:
        return self._pinned_map(self._solver, columns)

    def own_covariance(self) -> StructuredMatrix | None:
        estimator = self.covariance_estimator_
        return estimator.operator_ if estimator.has_units else None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        if errors is self._solver.covariance and not len(self._pinned):
            return self._solver.projection.variance()
        return super().variance_of(errors)

    def variance_with(self, std: Array, errors: StructuredMatrix) -> Array:
        """Internal. Return the diagonal of M W M' for the M of one row of `std`."""
        return propagated_variance(partial(self._pinned_map, self.weights_for(std).solver), errors)

    def _pinned_map(self, solver: Solver, columns: Array) -> Array:
        if not len(self._pinned):
            return solver.projection.apply(columns)
        rows = columns.T
        box = Box(np.full(rows.shape, -np.inf), np.full(rows.shape, np.inf))
        box.lower[:, self._pinned] = box.upper[:, self._pinned] = rows[:, self._pinned]
        return solve_within(solver, Batch.of(rows), box, self._columns).T

    def _learn_guard(self, residuals: Array | None) -> Guard:
        covariance = self._solver.covariance
        if not self.covariance_estimator_.has_units:
            if residuals is None:
                raise ValueError(
                    "robust=True compares each row with the history. Call fit(residuals), or use a "
                    "covariance in the units of the data."
                )
            covariance = fit_side("wlsv", History(residuals), self._columns).operator_
        return guard_for(self._solver, covariance, residuals)

    def weights_for(self, std: Array | None) -> Weights:
        """Internal. Return the weights of rows that share one row of `std`."""
        learnt = Weights(self._solver, self._guard)
        if std is None or not self.rescale:
            return learnt
        return learnt.rescaled(
            std, self.covariance_estimator_, self.hierarchy_.grid, self._rescaled_reach
        )

    def _by_weights(self, method: Callable[[Weights, Batch], Array], batch: Batch) -> Array:
        if not self.rescale or STD.name not in batch.options:
            return method(self.weights_for(None), batch)
        return by_std(lambda std, part: method(self.weights_for(std), part), batch)

    def _guarded(self, weights: Weights, rows: Array) -> Array:
        if weights.guard is None:
            return rows
        rows, undecided = weights.guard.guarded(rows, clips=weights.correlates)
        if undecided.any():
            warn(
                f"The forecasts of {self._columns.listed(np.flatnonzero(undecided))} disagree far "
                "more than ever before, and no other sum shows which of them is wrong, so they "
                "share the gap. Check them, and set a wrong one to NaN."
            )
        return rows

    def _residuals_with(self, weights: Weights, batch: Batch) -> Array:
        return map_rows(
            partial(self._pinned_map, weights.solver), self._guarded(weights, batch.values)
        )

    def _solve(self, weights: Weights, batch: Batch) -> tuple[Array, Array]:
        """Return the result, and the rows that it is the bounded projection of."""
        rows = self._guarded(weights, batch.values)
        if weights.guard is not None and weights.correlates:
            rows = self._limits.approached(weights.guard, batch, rows)
        return self._limits.reconcile(weights.solver, batch, rows), rows

    def _reconcile_with(self, weights: Weights, batch: Batch) -> Array:
        result, estimator = self._solve(weights, batch)[0], self.covariance_estimator_
        if weights.guard is None and estimator.needs_residuals and estimator.has_units:
            warn_of_spread(self._solve, weights.solver, batch, result, self._columns)
        return result


class CautiousMinT(MinTReconciler):
    """MinT as `AutoReconciler` uses it, with a tighter guard on rows that have a `std`.

    Far ahead, the factors on W are large and unequal, and its correlations then read gaps that were
    tiny in the residuals as news. So they act only on gaps of about the size that the history
    shows.
    """

    _rescaled_reach = 2.5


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

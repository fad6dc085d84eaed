"""Level-conditional reconciliation."""

import numpy as np

from reconcile._messages import require_choice
from reconcile._steps import Capabilities, projection
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, Columns, History, Option
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy, unconstrained, whole_level
from reconcile.linalg import Array, Constraints, Solver, StructuredMatrix
from reconcile.reconcilers.base._driver import ReconcilerDriver
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.guards._singular import checked_solver
from reconcile.reconcilers.limits._limits import Limits
from reconcile.reconcilers.solving._gaps import bottom_up_solver, filled

START = Option("start", lambda value, what, columns, _: columns.read_bottom(value, what))


class LevelConditionalReconciler(CovarianceSlots, Reconciler):
    """Reconciles the bottom nodes with one upper level, or with each in turn and averages.

    Source: Hollyman and others, as extended by Di Fonzo and Girolimetto.
    `transform(X, start=...)` takes other bottom forecasts, such as seasonal means, for the levels
    to adjust; the bottom-up term still uses those in X.

    Parameters
    ----------
    hierarchy : Hierarchy
    covariance : str, estimator or matrix
        As in `MinTReconciler`. Each level uses its own part of it and the bottom nodes'.
    level : str or int, optional
        One upper level, by name or counted from 0 at the top. By default, the mean over all.
    constraint : {"exogenous", "endogenous"}
        Whether the level keeps its base forecasts, or moves too.
    include_bottom_up : bool
        Whether bottom-up is one of the results in that mean.
    nonnegative : {False, True, "clip", "kann"}
        True and "kann" apply to each level's result, and "clip" to their mean. A negative
        forecast of an exogenous level becomes zero.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> LevelConditionalReconciler(total, "ols", level=0).fit().transform([12, 4, 5])
    array([12. ,  5.5,  6.5])
    """

    _limits: Limits

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "wls",
        *,
        level: str | int | None = None,
        constraint: str = "exogenous",
        include_bottom_up: bool = True,
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.level = level
        self.constraint = constraint
        self.include_bottom_up = include_bottom_up
        self.nonnegative = nonnegative

    def capabilities(self) -> Capabilities:
        return projection(bounded=bool(self.nonnegative), options=[START])

    def learn(self, history: History) -> None:
        require_choice("constraint", self.constraint, ("exogenous", "endogenous"))
        hierarchy = self.hierarchy_
        self._limits = Limits(self._columns, self.nonnegative)
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns)
        self._whole = Solver(hierarchy.constraints, self.covariance_estimator_.operator_)
        names = (
            list(hierarchy.labels.levels)
            if self.level is None
            else [hierarchy.labels.level(self.level)]
        )
        levels = [np.setdiff1d(whole_level(hierarchy, name), hierarchy.bottom) for name in names]
        self._levels = [self._level_solver(nodes) for nodes in levels if len(nodes)]
        self._with_bottom_up = not self._levels or (self.level is None and self.include_bottom_up)
        self._filler = bottom_up_solver(hierarchy.constraints)
        self._level_limits = level_limits(
            self._levels, self._limits, keeps_level=self.constraint == "exogenous"
        )

    def _level_solver(self, level: Array) -> tuple[Array, Solver]:
        whole = self._whole.constraints
        used = np.isin(np.arange(whole.n_nodes), np.concatenate([level, whole.bottom]))
        constraints = Constraints(whole.summing[level], (np.cumsum(used) - 1)[whole.bottom])
        covariance = self._whole.covariance.take(used)
        if self.constraint == "exogenous":
            covariance = _with_upper_certain(covariance, constraints)
        return np.flatnonzero(used), checked_solver(Solver(constraints, covariance))

    def reconcile(self, batch: Batch) -> Array:
        whole, base = self._whole.constraints, batch.values
        if (start := batch.get(START)) is not None:
            base = base.copy()
            base[:, whole.bottom] = np.where(np.isnan(start), base[:, whole.bottom], start)
        # All the other nodes fill only those gaps that a level's own nodes cannot.
        rows = filled(self._filler, batch.values)
        rows = filled(self._filler, np.where(np.isnan(rows), base, rows))
        own, spare = rows[:, whole.bottom], np.where(np.isnan(base), rows, base)
        per_level = self._limits.nonnegative not in (False, "clip")
        results = [np.maximum(own, 0.0) if per_level else own] if self._with_bottom_up else []
        for (nodes, solver), limits in zip(self._levels, self._level_limits, strict=True):
            result = self._at_level(solver, limits, base[:, nodes])
            if len(left := np.flatnonzero(np.isnan(result).any(axis=1))):
                result[left] = self._at_level(solver, limits, spare[np.ix_(left, nodes)])
            results.append(result)
        rows = whole.complete(np.mean(results, axis=0).T).T.copy()
        if len(left := np.flatnonzero(np.isnan(rows).any(axis=1))):
            rows[left] = self._filler.project(batch.values[left])
        return self._limits.lift_negatives(self._whole, batch.holding(rows))

    def _at_level(self, solver: Solver, limits: Limits, rows: Array) -> Array:
        if limits.nonnegative and self.constraint == "exogenous":
            upper = solver.constraints.upper
            rows[:, upper] = np.maximum(rows[:, upper], 0.0)
        return limits.reconcile(solver, Batch.of(rows))[:, solver.constraints.bottom]

    def apply_map(self, columns: Array) -> Array:
        whole = self._whole.constraints
        total = columns[whole.bottom] * self._with_bottom_up
        for nodes, solver in self._levels:
            total += solver.projection.apply(columns[nodes])[solver.constraints.bottom]
        return whole.complete(total / (len(self._levels) + self._with_bottom_up))

    def apply_transposed(self, columns: Array) -> Array:
        pulled = self._whole.constraints.onto_bottom(columns) / (
            len(self._levels) + self._with_bottom_up
        )
        total = pulled * self._with_bottom_up
        for nodes, solver in self._levels:
            total[nodes] += solver.projection.transposed(pulled[nodes])
        return total

    @property
    def driver(self) -> "LevelConditionalDriver":
        return LevelConditionalDriver(self, self._driver_parts())


class LevelConditionalDriver(ReconcilerDriver):
    """Offers the covariance of all nodes, from which each level took its part."""

    step: LevelConditionalReconciler

    def base_covariance(self) -> StructuredMatrix | None:
        estimator = self.step.covariance_estimator_
        if not estimator.has_units:
            return None
        return estimator.operator_


def _with_upper_certain(covariance: StructuredMatrix, constraints: Constraints) -> StructuredMatrix:
    """Zero the level's variances. Children that all have none must still give way, equally."""
    is_bottom = np.zeros(constraints.n_nodes)
    is_bottom[constraints.bottom] = 1.0
    sums, variances = abs(constraints.aggregation), covariance.diagonal()
    rigid = np.zeros(constraints.n_nodes)
    rigid[constraints.bottom] = sums.T @ (sums @ variances[constraints.bottom] == 0) > 0
    return covariance.scaled(is_bottom).plus_diagonal(rigid * (variances.max() or 1.0))


def level_limits(
    levels: list[tuple[Array, Solver]], limits: Limits, *, keeps_level: bool = False
) -> list[Limits]:
    """A variance of zero gives way to a limit as a child's does, so a kept level is pinned too."""
    nonnegative, result = limits.nonnegative != "clip" and limits.nonnegative, []
    for nodes, solver in levels:
        sums = solver.constraints
        can_keep = sums.is_nonnegative and np.bincount(sums.aggregation.indices).max(initial=0) <= 1
        pinned = sums.upper.tolist() if keeps_level and nonnegative and can_keep else None
        result.append(Limits(Columns(unconstrained(len(nodes))), nonnegative, immutable=pinned))
    return result

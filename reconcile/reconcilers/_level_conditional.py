"""Level-conditional reconciliation."""

import numpy as np

from reconcile._messages import require_choice
from reconcile._steps import Capabilities, projection
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, Columns, History, Option
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array, Constraints, Solver, StructuredMatrix
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._gaps import around_gaps, bottom_up_solver
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._mint import checked_solver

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
        levels = [np.setdiff1d(hierarchy.labels.levels[name], hierarchy.bottom) for name in names]
        self._levels = [self._level_solver(nodes) for nodes in levels if len(nodes)]
        self._with_bottom_up = not self._levels or (self.level is None and self.include_bottom_up)
        self._filler = bottom_up_solver(hierarchy.constraints)
        self._level_limits = level_limits(self._levels, self._limits)

    def _level_solver(self, level: Array) -> tuple[Array, Solver]:
        whole = self._whole.constraints
        used = np.isin(np.arange(whole.n_nodes), np.concatenate([level, whole.bottom]))
        constraints = Constraints(whole.summing[level], (np.cumsum(used) - 1)[whole.bottom])
        covariance = self._whole.covariance.take(used)
        if self.constraint == "exogenous":
            covariance = _with_upper_certain(covariance, constraints)
        return np.flatnonzero(used), checked_solver(Solver(constraints, covariance))

    def reconcile(self, batch: Batch) -> Array:
        rows = around_gaps(self._filler, batch, self._combine)
        return self._limits.lift_negatives(self._whole, batch.holding(rows))

    def _combine(self, batch: Batch) -> Array:
        whole, base = self._whole.constraints, batch.values
        per_level = self._limits.nonnegative not in (False, "clip")
        own = base[:, whole.bottom]
        results = [np.maximum(own, 0.0) if per_level else own] if self._with_bottom_up else []
        if (start := batch.get(START)) is not None:
            base = base.copy()
            base[:, whole.bottom] = np.where(np.isnan(start), own, start)
        for (nodes, solver), limits in zip(self._levels, self._level_limits, strict=True):
            rows, upper = base[:, nodes], solver.constraints.upper
            if per_level and self.constraint == "exogenous":
                rows[:, upper] = np.maximum(rows[:, upper], 0.0)
            results.append(
                limits.reconcile(solver, Batch(rows, batch.row, batch.n_rows))[
                    :, solver.constraints.bottom
                ]
            )
        return whole.complete(np.mean(results, axis=0).T).T.copy()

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

    def own_covariance(self) -> StructuredMatrix | None:
        return self._whole.covariance if self.covariance_estimator_.has_units else None


def _with_upper_certain(covariance: StructuredMatrix, constraints: Constraints) -> StructuredMatrix:
    """Zero the level's variances. Children that all have none must still give way, equally."""
    is_bottom = np.zeros(constraints.n_nodes)
    is_bottom[constraints.bottom] = 1.0
    sums, variances = abs(constraints.aggregation), covariance.diagonal()
    rigid = np.zeros(constraints.n_nodes)
    rigid[constraints.bottom] = sums.T @ (sums @ variances[constraints.bottom] == 0) > 0
    return covariance.scaled(is_bottom).plus_diagonal(rigid * (variances.max() or 1.0))


def level_limits(levels: list[tuple[Array, Solver]], limits: Limits) -> list[Limits]:
    nonnegative = limits.nonnegative != "clip" and limits.nonnegative
    return [Limits(Columns(unconstrained(len(nodes))), nonnegative) for nodes, _ in levels]

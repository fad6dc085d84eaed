"""Level-conditional reconciliation."""

import numpy as np

from reconcile._messages import require_choice
from reconcile._steps import Batch, Capabilities, Columns, History, Option, projection
from reconcile._typing import CovarianceLike, TableLike
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy, unconstrained, whole_level
from reconcile.linalg import Array, Constraints, Solver, StructuredMatrix
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._projector import bottom_up_solver, checked_solver, filled
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver


def _read_start(start: TableLike, what: str, columns: Columns, n_rows: int) -> Array:
    """Return the forecasts for the levels to adjust, of shape (1 or rows, bottom nodes)."""
    return columns.read_bottom(start, what)


START = Option("start", _read_start)


class LevelConditionalReconciler(CovarianceSlots, Reconciler):
    """Reconciles the bottom nodes with one upper level, or with each in turn and averages.

    For a level with forecasts a, and A its rows of the summing matrix, the bottom forecasts b
    become b + W_b A' (A W_b A')⁻¹ (a − A b), where W_b is the bottom nodes' covariance. That is
    "exogenous". "endogenous" is MinT on the level and the bottom together. Residuals and forecasts
    have shape (rows, nodes), and one row of forecasts may be (nodes,).

    `transform(X, start=...)` takes other bottom forecasts, such as seasonal means, for the levels
    to adjust. They have shape (rows, bottom nodes). The bottom-up term still uses those in X.

    Source: Hollyman and others, as extended by Di Fonzo and Girolimetto in FoReco's `lccrec`.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    covariance : str, estimator or matrix, default "wls"
        As in `MinTReconciler`. Each level uses its own part of it and the bottom nodes'.
    level : str or int, optional
        One upper level, by name or counted from 0 at the top. By default, the mean over all.
    constraint : {"exogenous", "endogenous"}, default "exogenous"
        Whether the level keeps its base forecasts, or moves too.
    include_bottom_up : bool, default True
        Whether bottom-up is one of the results in that mean.
    nonnegative : {False, True, "clip", "kann"}, default False
        True and "kann" apply to each level's result, and "clip" to their mean. A negative
        forecast of an exogenous level becomes zero.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    covariance_estimator_ : CovarianceEstimator
        The fitted covariance of all nodes.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> LevelConditionalReconciler(total, "ols", level=0).fit().transform([12, 4, 5])
    array([12. ,  5.5,  6.5])
    """

    _limits: Limits
    _whole: Solver  # MinT on all nodes. It lifts a mean that is still negative.
    _filler: Solver  # Fills missing forecasts.
    # For each upper level: its nodes and the bottom ones, in node order, and a solver on those.
    _levels: list[tuple[Array, Solver]]
    _level_limits: list[Limits]
    _with_bottom_up: bool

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
        self._levels = [self._level_solver(nodes) for nodes in self._upper_levels()]
        self._with_bottom_up = not self._levels or (self.level is None and self.include_bottom_up)
        self._filler = bottom_up_solver(hierarchy.constraints)
        self._level_limits = level_limits(
            self._levels, self._limits, keeps_level=self.constraint == "exogenous"
        )

    def _upper_levels(self) -> list[Array]:
        """Return the upper nodes of each level in use. A level that has none is left out."""
        hierarchy = self.hierarchy_
        names = list(hierarchy.labels.levels)
        if self.level is not None:
            names = [hierarchy.labels.level(self.level)]
        levels = [np.setdiff1d(whole_level(hierarchy, name), hierarchy.bottom) for name in names]
        return [nodes for nodes in levels if len(nodes)]

    def _level_solver(self, level: Array) -> tuple[Array, Solver]:
        """Return the positions of a level's nodes and the bottom ones, and a solver on those."""
        whole = self._whole.constraints
        is_used = np.zeros(whole.n_nodes, dtype=bool)
        is_used[level] = True
        is_used[whole.bottom] = True
        position_among_used = np.cumsum(is_used) - 1
        constraints = Constraints(whole.summing[level], position_among_used[whole.bottom])
        covariance = self._whole.covariance.take(is_used)
        if self.constraint == "exogenous":
            covariance = _with_upper_certain(covariance, constraints)
        return np.flatnonzero(is_used), checked_solver(Solver(constraints, covariance))

    def reconcile(self, batch: Batch) -> Array:
        mean_bottom = np.mean(self._bottom_results(batch), axis=0)
        rows = self._whole.constraints.complete(mean_bottom.T).T.copy()
        has_gap = np.isnan(rows).any(axis=1)
        if has_gap.any():
            rows[has_gap] = self._filler.project(batch.values[has_gap])
        return self._limits.lift_negatives(self._whole, batch.holding(rows))

    def _bottom_results(self, batch: Batch) -> list[Array]:
        """Return the (rows, bottom nodes) of each term of the mean."""
        base = self._with_start(batch)
        # Gaps are filled from the other forecasts in X, and failing that from `start`.
        complete = filled(self._filler, batch.values)
        complete = filled(self._filler, np.where(np.isnan(complete), base, complete))

        results = []
        if self._with_bottom_up:
            bottom = complete[:, self._whole.constraints.bottom]
            if self._limits.nonnegative in (True, "kann"):
                bottom = np.maximum(bottom, 0.0)
            results.append(bottom)

        filled_base = np.where(np.isnan(base), complete, base)
        for (nodes, solver), limits in zip(self._levels, self._level_limits, strict=True):
            bottom = self._reconcile_level(solver, limits, base[:, nodes])
            # All the other nodes fill only those gaps that a level's own nodes cannot.
            has_gap = np.isnan(bottom).any(axis=1)
            if has_gap.any():
                rows = filled_base[np.ix_(has_gap, nodes)]
                bottom[has_gap] = self._reconcile_level(solver, limits, rows)
            results.append(bottom)
        return results

    def _with_start(self, batch: Batch) -> Array:
        """Return the base forecasts, with any values of `start` in place of the bottom ones."""
        start = batch.get(START)
        if start is None:
            return batch.values
        bottom = self._whole.constraints.bottom
        base = batch.values.copy()
        base[:, bottom] = np.where(np.isnan(start), base[:, bottom], start)
        return base

    def _reconcile_level(self, solver: Solver, limits: Limits, rows: Array) -> Array:
        """Return the (rows, bottom nodes) for one level. It may overwrite the rows of its nodes."""
        if limits.nonnegative and self.constraint == "exogenous":
            upper = solver.constraints.upper
            rows[:, upper] = np.maximum(rows[:, upper], 0.0)
        return limits.reconcile(solver, Batch.of(rows))[:, solver.constraints.bottom]

    def apply_map(self, columns: Array) -> Array:
        whole = self._whole.constraints
        total = np.zeros((len(whole.bottom), columns.shape[1]))
        if self._with_bottom_up:
            total += columns[whole.bottom]
        for nodes, solver in self._levels:
            total += solver.projection.apply(columns[nodes])[solver.constraints.bottom]
        return whole.complete(total / self._n_terms())

    def apply_transposed(self, columns: Array) -> Array:
        on_bottom = self._whole.constraints.onto_bottom(columns) / self._n_terms()
        total = np.zeros(on_bottom.shape)
        if self._with_bottom_up:
            total += on_bottom
        for nodes, solver in self._levels:
            total[nodes] += solver.projection.transposed(on_bottom[nodes])
        return total

    def _n_terms(self) -> int:
        """Return the number of results in the mean."""
        return len(self._levels) + int(self._with_bottom_up)

    @property
    def driver(self) -> "LevelConditionalDriver":
        return LevelConditionalDriver(self)


class LevelConditionalDriver(ReconcilerDriver):
    """Offers the covariance of all nodes, from which each level took its part."""

    step: LevelConditionalReconciler

    def base_covariance(self) -> StructuredMatrix | None:
        estimator = self.step.covariance_estimator_
        if not estimator.has_units:
            return None
        return estimator.operator_


def _with_upper_certain(covariance: StructuredMatrix, constraints: Constraints) -> StructuredMatrix:
    """Zero the variances of the upper nodes, so that they keep their forecasts.

    If none of a node's children has a variance either, they must still give way. So they all get
    the same one.
    """
    variances = covariance.diagonal()
    membership = abs(constraints.aggregation)
    is_rigid_parent = membership @ variances[constraints.bottom] == 0
    is_rigid_child = membership.T @ is_rigid_parent > 0
    extra_variances = np.zeros(constraints.n_nodes)
    extra_variances[constraints.bottom[is_rigid_child]] = variances.max() or 1.0

    factors = np.zeros(constraints.n_nodes)
    factors[constraints.bottom] = 1.0
    return covariance.scaled(factors).plus_diagonal(extra_variances)


def level_limits(
    levels: list[tuple[Array, Solver]], limits: Limits, *, keeps_level: bool = False
) -> list[Limits]:
    """Return the limits for each level's solver, given those of the whole reconciler.

    A variance of zero gives way to a limit as a child's does. So with `keeps_level`, the level's
    nodes are also made immutable, where that cannot conflict with non-negativity.
    """
    nonnegative = limits.nonnegative
    if nonnegative == "clip":  # That applies only to the mean.
        nonnegative = False
    by_level = []
    for nodes, solver in levels:
        immutable = None
        if keeps_level and nonnegative and _are_separate_sums(solver.constraints):
            immutable = solver.constraints.upper.tolist()
        columns = Columns(unconstrained(len(nodes)))
        by_level.append(Limits(columns, nonnegative, immutable=immutable))
    return by_level


def _are_separate_sums(constraints: Constraints) -> bool:
    """Tell whether no weight is negative, and no bottom node is in two sums."""
    n_parents = np.bincount(constraints.aggregation.indices)
    return bool(constraints.is_nonnegative and n_parents.max(initial=0) <= 1)

"""Projects rows for a MinT: its solvers, with limits, gaps and a guard.

Rows that go in and out have shape (rows, nodes).
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from reconcile._messages import warn
from reconcile._steps import STD, Batch, Causes, Columns
from reconcile.covariance import CovarianceEstimator
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.hierarchy import NodeGrid
from reconcile.linalg import (
    WILD,
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    DistributedMatrix,
    Guard,
    Solver,
    StructuredMatrix,
    equal_rows,
    has_gaps,
    map_rows,
    propagated_variance,
    reciprocal,
)
from reconcile.reconcilers._limits import Limits, solve_within
from reconcile.reconcilers._moves import wild_row_warning

# Each thread holds a copy of the covariance, which limits both their number and its size. A small
# problem spends its time in Python, where threads gain nothing.
_MOST_THREADS = 4
_NODES_WORTH_THREADS = range(5_000, 200_000)
_STAND_IN_DRAWS = 64  # They give each node's usual adjustment to within about a tenth.
_LARGEST_CHECKED = 300_000  # Nodes. Beyond this, a guard costs far more than the result.
# Deviations. With no guard to compare with, only a move far beyond a wild one is warned of.
_SURELY_WILD = WILD**2
_ROWS_TO_CHECK = 8  # Enough to warn; more would only lengthen the list of names.
# The guard also nudges a culprit's neighbours. Only changes of this share of the largest are named.
_CULPRIT_SHARE = 0.2


def checked_solver(solver: Solver) -> Solver:
    """Factorise at once, warn if the covariance is zero or singular, and return the solver."""
    if not solver.covariance.diagonal().any():
        message = "Every residual is zero, so all nodes count alike, as with 'ols'."
        warn(FallbackWarning(message, kind="zero_residuals"))
    elif solver.projection.singular:
        message = (
            "The covariance is singular, as with too few rows of residuals, so the result is its "
            "limit with a vanishing ridge. Prefer shrinkage ('shr') or a diagonal ('wlsv')."
        )
        warn(UnreliableWarning(message, kind="singular_covariance", override="covariance"))
    return solver


def bottom_up_solver(whole: Constraints, side: Constraints | None = None) -> Solver:
    """Return a solver that trusts the bottom forecasts, and uses others only in their gaps.

    It enforces the hierarchy's `whole` constraints, or only those of one `side` of it.
    """
    constraints = side or whole
    variances = whole.sizes()
    variances[constraints.bottom] = 0.0
    return Solver(constraints, DiagonalMatrix(variances))


def filled(solver: Solver, rows: Array) -> Array:
    """Replace each NaN by the solver's value for it, and leave the rest alone."""
    if not has_gaps(rows):
        return rows
    is_missing = np.isnan(rows)
    has_gap = is_missing.any(axis=1)
    result = rows.copy()
    projected = solver.project(rows[has_gap])
    result[has_gap] = np.where(is_missing[has_gap], projected, rows[has_gap])
    return result


def around_gaps(solver: Solver, batch: Batch, reconcile: Callable[[Batch], Array]) -> Array:
    """Fill the gaps, then reconcile. Rows that cannot be filled get the solver's own answer."""
    if not has_gaps(batch.values):
        return reconcile(batch)
    result = solver.project(batch.values)
    is_fillable = ~np.isnan(result).any(axis=1)
    if is_fillable.any():
        values = np.where(np.isnan(batch.values), result, batch.values)
        result[is_fillable] = reconcile(batch.holding(values).take(is_fillable))
    return result


def reconcile_linearly(
    linear: Callable[[Array], Array], solver: Solver, limits: Limits, batch: Batch
) -> Array:
    """Reconcile by a `linear` map of (nodes, any) columns.

    The solver fills any gaps before it, and lifts negative results after it if `limits` say so.
    """
    rows = around_gaps(solver, batch, lambda complete: map_rows(linear, complete.values))
    return limits.lift_negatives(solver, batch.holding(rows))


class Weights(NamedTuple):
    """What MinT needs to reconcile rows that share a covariance W. `Projector` works with it.

    Attributes
    ----------
    solver : Solver
        Projects with W.
    guard : Guard or None
        Tames wild forecasts before that, with `robust=True`.
    """

    solver: Solver
    guard: Guard | None

    @property
    def correlates(self) -> bool:
        """Whether W may have entries off its diagonal."""
        return not isinstance(self.solver.covariance, DiagonalMatrix)

    def of_sizes(self, row: Array) -> "Weights":
        """Return the weights whose variances are the sizes of a row's (nodes,) forecasts."""
        sizes = np.abs(row)
        # A missing forecast has no say, so any positive size of the row's own scale serves for it.
        sizes[np.isnan(sizes)] = np.fmax.reduce(sizes, initial=0.0) or 1.0
        return Weights(Solver(self.solver.constraints, DiagonalMatrix(sizes)), self.guard)

    def rescaled(
        self, std: Array, estimator: CovarianceEstimator, grid: NodeGrid, reach: float | None
    ) -> "Weights":
        """Return the weights of G W G, where the diagonal G gives W the deviations in `std`.

        `std` has shape (1, nodes), and `estimator` is that of W. `reach` is as in `Guard.rescaled`.
        """
        if np.isnan(std).all():
            return self
        factors, extra_variances = _scales(std, self.solver.covariance.diagonal(), estimator, grid)
        covariance = self.solver.covariance.scaled(factors[0])
        if extra_variances.any():
            covariance = covariance.plus_diagonal(extra_variances[0])
        constraints = self.solver.constraints
        solver = Solver(constraints, covariance)
        if self.guard is None:
            return Weights(solver, None)
        diagonal_solver = solver
        if self.correlates:
            diagonal_solver = Solver(constraints, DiagonalMatrix(covariance.diagonal()))
        return Weights(solver, self.guard.rescaled(diagonal_solver, reach))


def _scales(
    std: Array, variances: Array, estimator: CovarianceEstimator, grid: NodeGrid
) -> tuple[Array, Array]:
    """Return the factors on the deviations of W, and the variances to add where W has none.

    Both have the shape of `std`, which is (rows, nodes). `variances` is the diagonal of W.
    """
    learnt = np.sqrt(variances)
    if has_gaps(std):
        std = _filled_std(std, learnt, has_units=estimator.has_units)
    if estimator.pools_slots and grid.width > 1:
        std = _pooled_by_order(std, grid)
    factors = np.where(learnt > 0, std * reciprocal(learnt), 1.0)
    extra_variances = np.where(learnt == 0, std**2, 0.0)
    return factors, extra_variances


def _filled_std(std: Array, learnt: Array, *, has_units: bool) -> Array:
    """Replace each NaN by the `learnt` deviation of its node, in the units of its row."""
    if has_units:
        return np.where(np.isnan(std), learnt, std)
    # The row's other nodes say what the units are. Unlike NumPy's median, that of pandas does not
    # warn of a row that is all NaN.
    ratios = pd.DataFrame(std / np.where(learnt > 0, learnt, np.nan))
    units = ratios.median(axis=1).fillna(1.0).to_numpy()
    return np.where(np.isnan(std), units[:, None] * learnt, std)


def _pooled_by_order(std: Array, grid: NodeGrid) -> Array:
    """Give all slots of a series and order their root mean square, so W keeps its structure."""
    starts = [slots.start for slots in grid.order_slots.values()]
    order_of_slot = grid.order_of_slot()
    squares = np.add.reduceat(std.reshape(-1, grid.width) ** 2, starts, axis=1)
    pooled = np.sqrt(squares / np.bincount(order_of_slot))
    return pooled[:, order_of_slot].reshape(std.shape)


def _by_std(method: Callable[[Array, Batch], Array], batch: Batch) -> Array:
    """Call `method(std, rows)` for each distinct `std`, and gather the (rows, nodes) results.

    It gets a `std` of shape (1, nodes), and the part of the batch that has it.
    """
    # Draws repeat the caller's rows, so each of those is looked at only once.
    _, first_uses, std_of_row = np.unique(batch.row, return_index=True, return_inverse=True)
    std = batch.take(first_uses).get(STD)
    assert std is not None
    if len(std) == 1:
        std_of_row = np.zeros_like(std_of_row)
    result = np.empty(batch.values.shape)

    def run(equal_stds: Array) -> None:
        rows = np.flatnonzero(np.isin(std_of_row, equal_stds))
        result[rows] = method(std[equal_stds[:1]], batch.take(rows))

    _in_threads(run, equal_rows(std), std.shape[1])
    return result


def _row_by_row(method: Callable[[Batch], Array], batch: Batch) -> Array:
    """Call `method` on a batch of each row alone, and gather the (rows, nodes) results."""
    n_rows, n_nodes = batch.values.shape
    result = np.empty((n_rows, n_nodes))

    def run(row: Array) -> None:
        result[row] = method(batch.take(row))

    _in_threads(run, list(np.arange(n_rows)[:, None]), n_nodes)
    return result


def _in_threads(function: Callable[[Array], None], groups: Sequence[Array], n_nodes: int) -> None:
    """Call a function on each group, in threads if that pays. They warn as this one would."""
    n_threads = min(_MOST_THREADS, len(groups), cpu_count())
    if n_threads < 2 or n_nodes not in _NODES_WORTH_THREADS:
        for group in groups:
            function(group)
        return
    # The threads fill the cores, so BLAS must not start its own.
    with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
        tasks = [pool.submit(copy_context().run, function, group) for group in groups]
        for task in tasks:
            task.result()


# Returns the result for some weights, and the guarded rows that it is the projection of.
_Solve = Callable[[Weights, Batch], tuple[Array, Array]]


def guard_for(solver: Solver, covariance: StructuredMatrix, residuals: Array | None) -> Guard:
    """Learn a guard for the constraints of `solver`, with the variances of `covariance`.

    Without (rows, nodes) residuals, draws from the covariance stand in for the history.
    """
    is_reusable = covariance is solver.covariance and isinstance(covariance, DiagonalMatrix)
    if not is_reusable:
        solver = Solver(solver.constraints, DiagonalMatrix(covariance.diagonal()))
    if residuals is None:
        residuals = covariance.sample(np.random.default_rng(0), _STAND_IN_DRAWS).T
    return Guard.learn(solver, residuals)


def _far_rows(base: Array, result: Array, deviations: Array) -> Array:
    """Return the positions of the rows in which a node made a wild move, furthest first.

    `base` and `result` have shape (rows, nodes), to which the `deviations` of the errors broadcast.
    """
    moves = result - base
    np.abs(moves, out=moves)
    moves *= reciprocal(deviations)
    largest = np.fmax.reduce(moves, axis=1, initial=0.0)
    rows = np.flatnonzero(largest > WILD)
    return rows[np.argsort(-largest[rows])]


def _spread_warning(
    solve: _Solve, solver: Solver, batch: Batch, columns: Columns
) -> UnreliableWarning | None:
    """Solve some `_far_rows` with and without a guard, and describe the one that differs most."""
    covariance = solver.covariance
    deviations = np.sqrt(covariance.diagonal())
    per_deviation = reciprocal(deviations)
    is_large = len(deviations) > _LARGEST_CHECKED
    n_rows = 1
    if not is_large:
        n_rows = min(len(batch.row), _ROWS_TO_CHECK)
    batch = batch.take(np.arange(n_rows))
    result, _ = solve(Weights(solver, None), batch)
    if is_large:
        return _huge_move_warning(batch, result, per_deviation, columns)
    if not len(_far_rows(batch.values, result, deviations)):
        return None  # Another member of a mean moved them, so no guard need be learnt.

    if isinstance(covariance, DistributedMatrix):
        # Its draws would need all residuals in one place.
        covariance = DiagonalMatrix(covariance.diagonal())
    robust_result, guarded = solve(Weights(solver, guard_for(solver, covariance, None)), batch)
    spread = np.nan_to_num(np.abs(robust_result - result) * per_deviation)
    if spread.max() <= WILD:
        return None

    worst, victim = np.unravel_index(spread.argmax(), spread.shape)
    culprits = _culprits(batch.values[worst], guarded[worst], per_deviation)
    row = int(batch.row[worst])
    message = (
        f"In row {row}, {columns.listed(culprits)} disagree with the other forecasts or with their "
        "limits far more than in the history, as after a launch or with a wild forecast. That "
        f"spreads: {columns.listed([int(victim)])} is {result[worst, victim]:.6g}, and would be "
        f"{robust_result[worst, victim]:.6g} with robust=True. Set that, or check these forecasts."
    )
    return wild_row_warning(message, "wild_spread", row, culprits, columns, "robust")


def _huge_move_warning(
    batch: Batch, result: Array, per_deviation: Array, columns: Columns
) -> UnreliableWarning | None:
    """Judge a batch of one row by its moves alone, where a guard would cost too much."""
    moves = np.nan_to_num(np.abs(result[0] - batch.values[0]) * per_deviation)
    nodes = np.flatnonzero(moves > _SURELY_WILD)
    if not len(nodes):
        return None
    nodes = nodes[np.argsort(-moves[nodes])]
    row = batch.row[0]
    message = (
        f"In row {row}, {columns.listed(nodes)} move by over {_SURELY_WILD:g} times their past "
        "errors, as after a launch or with a wild forecast. That may spread. Set robust=True, or "
        "check these forecasts."
    )
    return wild_row_warning(message, "wild_move", row, nodes, columns, "robust")


def _culprits(base: Array, guarded: Array, per_deviation: Array) -> Array:
    """Return the nodes of one row that the guard changed by the most deviations, worst first."""
    blame = np.nan_to_num(np.abs(guarded - base))
    # A node with no variance counts as having the smallest that any has.
    blame *= np.where(per_deviation > 0, per_deviation, per_deviation.max())
    n_culprits = np.count_nonzero(blame >= _CULPRIT_SHARE * blame.max())
    return np.argsort(-blame)[:n_culprits]


@dataclass
class Projector:
    """Guards rows, and projects them within limits. `MinTReconciler` makes one for each call.

    Attributes
    ----------
    columns : Columns
    estimator : CovarianceEstimator
        The fitted estimator of W.
    learnt : Weights
        The solver for W, and the guard if there is one.
    limits : Limits
    pinned : array of node positions
        The immutable nodes that the linear map M keeps.
    rescale : bool
        Whether W takes the deviations in each row's `std`.
    rescaled_reach : float or None
        A tighter reach for the guard of such rows.
    """

    columns: Columns
    estimator: CovarianceEstimator
    learnt: Weights
    limits: Limits
    pinned: Array
    rescale: bool
    rescaled_reach: float | None

    def reconcile(self, batch: Batch) -> Array:
        """Return the reconciled forecasts, of shape (rows, nodes)."""
        return self._by_weights(lambda weights, rows: self._solve(weights, rows)[0], batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        """Return M times the guarded residuals, of shape (rows, nodes)."""
        return self._by_weights(self._residuals_with, batch)

    def apply_map(self, columns: Array) -> Array:
        """Return M @ columns, for columns of shape (nodes, any)."""
        return self._pinned_map(self.learnt.solver, columns)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Split `wanted @ result`, for a batch of one row, among projection, guard and limits."""
        weights = self._weights_of_row(batch)
        projection = weights.solver.projection_for(~np.isnan(batch.values[0]))
        pull = projection.transposed(wanted[:, None])[:, 0]
        base = np.nan_to_num(batch.values[0])
        guarded = np.nan_to_num(self._guarded(weights, batch.values)[0])
        by_limits = 0.0
        if self.limits.nonnegative or self.limits.has_box(batch):
            by_limits = wanted @ result - pull @ guarded
        return Causes(pull, guard=pull @ (guarded - base), limits=by_limits)

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        """Yield a warning for each set of weights under which a wild forecast spreads."""
        knows_past_errors = self.estimator.needs_residuals and self.estimator.has_units
        if self.learnt.guard is not None or not knows_past_errors:
            return
        deviations = np.sqrt(self.learnt.solver.covariance.diagonal())
        std = None
        if self.rescale:
            std = batch.get(STD)
        if std is not None:
            deviations = np.where(np.isnan(std), deviations, std)
        rows = _far_rows(batch.values, result, deviations)
        if not len(rows):
            return  # Ordinary rows stop here, and so pay for no guard.
        groups = [rows]
        if std is not None and len(std) > 1:
            groups = [rows[equal] for equal in equal_rows(std[rows])]
        for group in groups:
            solver = self._weights_of_row(batch.take(group[:1])).solver
            warning = _spread_warning(self._solve, solver, batch.take(group), self.columns)
            if warning is not None:
                yield warning

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array:
        """Return the diagonal of M W M' for W = `errors`, and the M of one row of `std`."""
        solver = self._rescaled(self.learnt, std).solver
        return propagated_variance(partial(self._pinned_map, solver), errors)

    def _weights_of_row(self, batch: Batch) -> Weights:
        """Return the weights of a batch of one row."""
        weights = self.learnt
        if self.estimator.follows_forecasts:
            weights = weights.of_sizes(batch.values[0])
        return self._rescaled(weights, batch.get(STD))

    def _rescaled(self, weights: Weights, std: Array | None) -> Weights:
        """Return the weights of the rows that share one row of `std`, of shape (1, nodes)."""
        if std is None or not self.rescale:
            return weights
        grid = self.columns.hierarchy.grid
        return weights.rescaled(std, self.estimator, grid, self.rescaled_reach)

    def _by_weights(self, method: Callable[[Weights, Batch], Array], batch: Batch) -> Array:
        """Call `method` on each set of rows that share their weights, and gather the results."""
        if self.estimator.follows_forecasts:
            return _row_by_row(lambda row: method(self._weights_of_row(row), row), batch)
        if not self.rescale or STD.name not in batch.options:
            return method(self.learnt, batch)
        return _by_std(lambda std, rows: method(self._rescaled(self.learnt, std), rows), batch)

    def _residuals_with(self, weights: Weights, batch: Batch) -> Array:
        residuals = self._guarded(weights, batch.values)
        return map_rows(partial(self._pinned_map, weights.solver), residuals)

    def _solve(self, weights: Weights, batch: Batch) -> tuple[Array, Array]:
        """Return the result, and the rows that it is the bounded projection of."""
        rows = self._guarded(weights, batch.values)
        if weights.guard is not None and weights.correlates:
            rows = self.limits.approached(weights.guard, batch, rows)
        return self.limits.reconcile(weights.solver, batch, rows), rows

    def _guarded(self, weights: Weights, rows: Array) -> Array:
        """Return the rows with their wild forecasts tamed, if there is a guard."""
        if weights.guard is None:
            return rows
        rows, is_undecided = weights.guard.guarded(rows, clips=weights.correlates)
        if is_undecided.any():
            nodes = np.flatnonzero(is_undecided)
            message = (
                f"The forecasts of {self.columns.listed(nodes)} disagree far more than ever "
                "before, and no other sum shows which of them is wrong, so they share the gap. "
                "Check them, and set a wrong one to NaN."
            )
            subject = self.columns.subject(nodes)
            warn(UnreliableWarning(message, kind="undecided_gap", subject=subject))
        return rows

    def _pinned_map(self, solver: Solver, columns: Array) -> Array:
        """Project columns of shape (nodes, any), while the pinned nodes keep their values."""
        if not len(self.pinned):
            return solver.projection.apply(columns)
        rows = columns.T
        box = Box(np.full(rows.shape, -np.inf), np.full(rows.shape, np.inf))
        box.lower[:, self.pinned] = rows[:, self.pinned]
        box.upper[:, self.pinned] = rows[:, self.pinned]
        return solve_within(solver, Batch.of(rows), box, self.columns).T

"""Builds the guard of `robust=True`, and warns where a result without it needed it."""

from collections.abc import Callable

import numpy as np

from reconcile._messages import is_silenced, silenced, warn
from reconcile._validation import Batch, Columns
from reconcile.linalg import (
    WILD,
    Array,
    DiagonalMatrix,
    DistributedMatrix,
    Guard,
    Solver,
    StructuredMatrix,
    reciprocal,
)
from reconcile.reconcilers.guards._moves import wild_row_warning
from reconcile.reconcilers.solving._weights import Weights

_STAND_IN_DRAWS = 64  # They give each node's usual adjustment to within about a tenth.
_LARGEST_CHECKED = 300_000  # Nodes. Beyond this, a guard costs far more than the result.
# Deviations. With no guard to compare with, only a move far beyond a wild one is warned of.
_SURELY_WILD = WILD**2
_ROWS_TO_CHECK = 8  # Enough to warn; more would only lengthen the list of names.
# The guard also nudges a culprit's neighbours. Only changes of this share of the largest are named.
_CULPRIT_SHARE = 0.2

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


def warn_of_spread(
    solve: _Solve, solver: Solver, batch: Batch, result: Array, columns: Columns
) -> None:
    """Warn where the guard would have moved a node by many of its deviations.

    `result`, of shape (rows, nodes), is what `solver` made of the batch with no guard.
    """
    if is_silenced():
        return
    per_deviation = reciprocal(np.sqrt(solver.covariance.diagonal()))
    far_rows = _furthest_rows(batch.values, result, per_deviation)
    if not len(far_rows):
        return  # Ordinary rows stop here, and so pay for no guard.
    if len(per_deviation) > _LARGEST_CHECKED:
        furthest = far_rows[:1]
        _warn_of_huge_moves(batch.take(furthest), result[furthest], per_deviation, columns)
    else:
        batch = batch.take(far_rows)
        _compare_with_guard(solve, solver, batch, result[far_rows], per_deviation, columns)


def _furthest_rows(base: Array, result: Array, per_deviation: Array) -> Array:
    """Return the positions of the few rows with the wildest moves, furthest first."""
    moves = result - base
    np.abs(moves, out=moves)
    moves *= per_deviation
    largest = np.fmax.reduce(moves, axis=1, initial=0.0)
    rows = np.flatnonzero(largest > WILD)
    return rows[np.argsort(-largest[rows])[:_ROWS_TO_CHECK]]


def _warn_of_huge_moves(
    batch: Batch, result: Array, per_deviation: Array, columns: Columns
) -> None:
    """Judge a batch of one row by its moves alone, where a guard would cost too much."""
    moves = np.nan_to_num(np.abs(result[0] - batch.values[0]) * per_deviation)
    nodes = np.flatnonzero(moves > _SURELY_WILD)
    if not len(nodes):
        return
    nodes = nodes[np.argsort(-moves[nodes])]
    row = batch.row[0]
    message = (
        f"In row {row}, {columns.listed(nodes)} move by over {_SURELY_WILD:g} times their past "
        "errors, as after a launch or with a wild forecast. That may spread. Set robust=True, or "
        "check these forecasts."
    )
    warn(wild_row_warning(message, "wild_move", row, nodes, columns, "robust"))


def _compare_with_guard(
    solve: _Solve,
    solver: Solver,
    batch: Batch,
    result: Array,
    per_deviation: Array,
    columns: Columns,
) -> None:
    """Solve the rows again with a guard, and warn of the one where that changes the most."""
    covariance = solver.covariance
    if isinstance(covariance, DistributedMatrix):
        # Its draws would need all residuals in one place.
        covariance = DiagonalMatrix(covariance.diagonal())
    with silenced():
        guard = guard_for(solver, covariance, None)
        robust_result, guarded = solve(Weights(solver, guard), batch)
    spread = np.nan_to_num(np.abs(robust_result - result) * per_deviation)
    if spread.max() <= WILD:
        return

    worst, victim = np.unravel_index(spread.argmax(), spread.shape)
    culprits = _culprits(batch.values[worst], guarded[worst], per_deviation)
    row = int(batch.row[worst])
    message = (
        f"In row {row}, {columns.listed(culprits)} disagree with the other forecasts or with their "
        "limits far more than in the history, as after a launch or with a wild forecast. That "
        f"spreads: {columns.listed([int(victim)])} is {result[worst, victim]:.6g}, and would be "
        f"{robust_result[worst, victim]:.6g} with robust=True. Set that, or check these forecasts."
    )
    warn(wild_row_warning(message, "wild_spread", row, culprits, columns, "robust"))


def _culprits(base: Array, guarded: Array, per_deviation: Array) -> Array:
    """Return the nodes of one row that the guard changed by the most deviations, worst first."""
    blame = np.nan_to_num(np.abs(guarded - base))
    # A node with no variance counts as having the smallest that any has.
    blame *= np.where(per_deviation > 0, per_deviation, per_deviation.max())
    n_culprits = np.count_nonzero(blame >= _CULPRIT_SHARE * blame.max())
    return np.argsort(-blame)[:n_culprits]

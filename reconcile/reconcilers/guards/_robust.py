"""Builds the guard of `robust=True`, and finds where a result without it needed it."""

from collections.abc import Callable

import numpy as np

from reconcile._validation import Batch, Columns
from reconcile.exceptions import UnreliableWarning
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


def far_rows(base: Array, result: Array, deviations: Array) -> Array:
    """Return the positions of the rows in which a node made a wild move, furthest first.

    `base` and `result` have shape (rows, nodes), to which the `deviations` of the errors broadcast.
    """
    moves = result - base
    np.abs(moves, out=moves)
    moves *= reciprocal(deviations)
    largest = np.fmax.reduce(moves, axis=1, initial=0.0)
    rows = np.flatnonzero(largest > WILD)
    return rows[np.argsort(-largest[rows])]


def spread_warning(
    solve: _Solve, solver: Solver, batch: Batch, columns: Columns
) -> UnreliableWarning | None:
    """Solve some `far_rows` with and without a guard, and describe the one that differs most."""
    covariance = solver.covariance
    per_deviation = reciprocal(np.sqrt(covariance.diagonal()))
    if len(per_deviation) > _LARGEST_CHECKED:
        furthest = batch.take([0])
        result, _ = solve(Weights(solver, None), furthest)
        return _huge_move_warning(furthest, result, per_deviation, columns)

    if isinstance(covariance, DistributedMatrix):
        # Its draws would need all residuals in one place.
        covariance = DiagonalMatrix(covariance.diagonal())
    batch = batch.take(np.arange(len(batch.row))[:_ROWS_TO_CHECK])
    result, _ = solve(Weights(solver, None), batch)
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

"""Builds the guard of `robust=True`, and warns where a result needed it."""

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

_DRAWS = 64
_LARGEST_CHECKED = 300_000  # Nodes. Beyond this, a guard costs far more than the result.
_ROWS_TO_CHECK = 8  # Enough to warn; more would only lengthen the list of names.


def guard_for(solver: Solver, covariance: StructuredMatrix, residuals: Array | None) -> Guard:
    """Without residuals, draws from the covariance stand in for the history."""
    if not isinstance(solver.covariance, DiagonalMatrix) or covariance is not solver.covariance:
        solver = Solver(solver.constraints, DiagonalMatrix(covariance.diagonal()))
    if residuals is None:
        residuals = covariance.sample(np.random.default_rng(0), _DRAWS).T
    return Guard.learn(solver, residuals)


def warn_of_spread(
    solve: Callable[[Weights, Batch], tuple[Array, Array]],
    solver: Solver,
    batch: Batch,
    result: Array,
    columns: Columns,
) -> None:
    """Warn where the guard would have moved a node by many of its deviations."""
    if is_silenced():
        return
    covariance = solver.covariance
    inverse = reciprocal(np.sqrt(covariance.diagonal()))
    # Ordinary rows stop here, and so pay for no guard.
    moves = np.abs(moves := result - batch.values, out=moves)
    moves = np.fmax.reduce(np.multiply(moves, inverse, out=moves), axis=1, initial=0.0)
    if not (far := np.flatnonzero(moves > WILD)).size:
        return
    far = far[np.argsort(-moves[far])[:_ROWS_TO_CHECK]]
    if len(inverse) > _LARGEST_CHECKED:
        sizes = np.nan_to_num(np.abs(result - batch.values)[far[0]] * inverse)
        if len(nodes := np.flatnonzero(sizes > WILD**2)):
            nodes = nodes[np.argsort(-sizes[nodes])]
            row = batch.row[far[0]]
            message = (
                f"In row {row}, {columns.listed(nodes)} "
                f"move by over {WILD**2:g} times their past errors, as after a launch or with a "
                "wild forecast. That may spread. Set robust=True, or check these forecasts."
            )
            warn(wild_row_warning(message, "wild_move", row, nodes, columns, "robust"))
        return
    if isinstance(
        covariance, DistributedMatrix
    ):  # Its draws would need all residuals in one place.
        covariance = DiagonalMatrix(covariance.diagonal())
    with silenced():
        safe, guarded = solve(Weights(solver, guard_for(solver, covariance, None)), batch.take(far))
    spread = np.nan_to_num(np.abs(safe - result[far]) * inverse)
    if spread.max() <= WILD:
        return
    row, node = np.unravel_index(spread.argmax(), spread.shape)
    blame = np.nan_to_num(np.abs(guarded - batch.values[far])[row])
    blame *= np.where(inverse > 0, inverse, inverse.max())
    culprits = np.argsort(-blame)[: np.count_nonzero(blame >= 0.2 * blame.max())]
    message = (
        f"In row {batch.row[far[row]]}, {columns.listed(culprits)} disagree with the other "
        "forecasts or with their limits far more than in the history, as after a launch or with a "
        f"wild forecast. That spreads: {columns.listed([int(node)])} is "
        f"{result[far[row], node]:.6g}, and would be {safe[row, node]:.6g} with robust=True. Set "
        "that, or check these forecasts."
    )
    warn(wild_row_warning(message, "wild_spread", batch.row[far[row]], culprits, columns, "robust"))

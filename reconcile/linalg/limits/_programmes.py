"""One bounded row as a sparse mathematical programme, for the cases that pivoting leaves.

A linear programme tells whether the bounds can hold, and a quadratic one finds the forecasts.
Here `centre` and both sides of a box have shape (nodes,).
"""

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import (
    ROUNDING,
    Array,
    Box,
    Sparse,
    reciprocal,
    require_memory,
    sparse_diagonal,
)
from reconcile.linalg._constraints import Constraints
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._projection import Projection

# Bounds conflict if they must stretch by more than this share of the largest. It is the smallest
# tolerance that HiGHS accepts.
_CONFLICT = 1e-10
_MUCH_SMALLER = 1e-3  # Bounds below this share of the largest are checked again by themselves.

_TOLERANCE = 1e-9  # OSQP's, in scaled units. It matches what `_bounded` accepts of an answer.
_INFEASIBILITY_TOLERANCE = 1e-14  # Turns off OSQP's test, since feasibility is known already.
_MAX_ITER = 50_000  # Only bounds the time before we give up.


def conflicting_nodes(constraints: Constraints, box: Box) -> Array:
    """Return the positions of nodes whose bounds cannot all hold. It is empty if they can.

    Large bounds hide a conflict among small ones, so those are tried again without them.
    """
    largest = max(np.abs(bounds[np.isfinite(bounds)]).max(initial=0.0) for bounds in box)
    conflict = _conflict_at_scale(constraints, box, largest or 1.0)
    if len(conflict) or not largest:
        return conflict
    limit = _MUCH_SMALLER * largest
    small_lower = np.where(np.abs(box.lower) < limit, box.lower, -np.inf)
    small_upper = np.where(np.abs(box.upper) < limit, box.upper, np.inf)
    return conflicting_nodes(constraints, Box(small_lower, small_upper))


def _conflict_at_scale(constraints: Constraints, box: Box, scale: float) -> Array:
    """Find a conflict that is large enough to show beside `scale`.

    A linear programme keeps the bottom nodes within their bounds, and stretches the upper nodes'
    bounds as little as possible. The bounds that have a price in its solution are in conflict.
    """
    from scipy.optimize import linprog

    upper = constraints.upper
    bottom = constraints.bottom
    with_floor = upper[np.isfinite(box.lower[upper])]
    with_ceiling = upper[np.isfinite(box.upper[upper])]
    bounded = np.concatenate([with_floor, with_ceiling])
    if not len(bounded):
        return bounded

    # The unknowns are the bottom values, and then the stretch of each bound on an upper node.
    sums = sparse.vstack([-constraints.summing[with_floor], constraints.summing[with_ceiling]])
    limits = np.concatenate([-box.lower[with_floor], box.upper[with_ceiling]])
    bottom_ranges = np.column_stack([box.lower[bottom], box.upper[bottom]]) / scale
    stretch_ranges = np.tile([0.0, np.inf], (len(bounded), 1))
    result = linprog(
        np.concatenate([np.zeros(len(bottom)), np.ones(len(bounded))]),
        A_ub=sparse.hstack([sums, -sparse.eye_array(len(bounded))]),
        b_ub=limits / scale,
        bounds=np.vstack([bottom_ranges, stretch_ranges]),
        options={"primal_feasibility_tolerance": _CONFLICT},
    )
    if not result.success or result.fun <= _CONFLICT:
        return bounded[:0]
    bottom_prices = np.abs(result.lower.marginals + result.upper.marginals)[: len(bottom)]
    upper_prices = np.abs(result.ineqlin.marginals)
    # Real prices are of the size of the weights in the sums.
    return np.union1d(bounded[upper_prices > ROUNDING], bottom[bottom_prices > ROUNDING])


def lifted_root(covariance: StructuredMatrix) -> Sparse:
    """Return a sparse L, of shape (nodes, any), with L L' = W.

    For a low-rank W, it has no more entries than the diagonal and the factor together.
    """
    roots = covariance.roots()
    require_memory(
        12 * sum(root.size for root in roots),  # The solver makes several indexed copies.
        "The mathematical programme for this covariance",
        "Use a diagonal one, such as 'wlsv'.",
    )
    return sparse.hstack([sparse.csr_array(root) for root in roots], format="csr")


def quadratic_programme(
    projection: Projection, centre: Array, box: Box
) -> tuple[Array, Array] | None:
    """Return OSQP's forecasts and multipliers, or None if it does not report success.

    It minimises |z|² over moves d = L z that add up and land in the box, where L L' = W. Moves are
    measured in standard deviations, and then in the largest one that the box forces, so units play
    no part.
    """
    n_nodes = len(centre)
    deviations = np.sqrt(projection.base_variances())
    deviations[deviations == 0] = deviations.max()  # Nodes that sum nothing.
    largest_forced = np.abs((np.clip(centre, *box) - centre) / deviations).max() or 1.0
    unit = largest_forced * deviations

    # The unknowns are d, and then z. Only the first `n_nodes` rows are inequalities.
    rows = _programme_rows(projection, deviations)
    zeros = np.zeros(rows.shape[0] - n_nodes)
    lower = np.concatenate([(box.lower - centre) / unit, zeros])
    upper = np.concatenate([(box.upper - centre) / unit, zeros])
    loss_weights = np.repeat([0.0, 1.0], [n_nodes, rows.shape[1] - n_nodes])
    solved = _run_osqp(loss_weights, rows, Box(lower, upper))
    if solved is None:
        return None
    unknowns, prices = solved
    prices = prices[:n_nodes] * (np.abs(prices[:n_nodes]) > _TOLERANCE)
    return centre + unit * unknowns[:n_nodes], -prices * largest_forced / deviations


def _programme_rows(projection: Projection, deviations: Array) -> Sparse:
    """Return the matrix that takes (d, z) to d, d − L z and C d, with d in deviations."""
    known = projection.known
    root = sparse_diagonal(1 / deviations[known]) @ lifted_root(projection.covariance)
    equations = projection.constraints.matrix @ sparse_diagonal(deviations)
    largest_entries = abs(equations).max(axis=1).toarray().ravel()
    equations = sparse_diagonal(reciprocal(largest_entries)) @ equations
    identity = sparse.eye_array(len(deviations), format="csr")
    blocks = [[identity, None], [identity[known], -root], [equations, None]]
    return sparse.block_array(blocks, format="csc")


def _run_osqp(loss_weights: Array, rows: Sparse, limits: Box) -> tuple[Array, Array] | None:
    """Minimise Σ loss_weights x² / 2 with `rows @ x` within `limits`. Return x and the prices."""
    import osqp

    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(sparse_diagonal(loss_weights)),
        np.zeros(len(loss_weights)),
        sparse.csc_matrix(rows),
        limits.lower,
        limits.upper,
        eps_abs=_TOLERANCE,
        eps_rel=_TOLERANCE,
        eps_prim_inf=_INFEASIBILITY_TOLERANCE,
        max_iter=_MAX_ITER,
        verbose=False,
    )
    result = solver.solve(raise_error=False)
    if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
        raise KeyboardInterrupt  # OSQP catches the signal itself.
    if result.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
        return None
    return result.x, result.y

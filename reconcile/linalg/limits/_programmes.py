"""One bounded row as a sparse mathematical programme, for the cases that pivoting leaves."""

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse, reciprocal, require_memory, sparse_diagonal
from reconcile.linalg.limits._active_set import Box
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints

_CONFLICT = 1e-10  # Relative to the largest bound.
_MUCH_SMALLER = 1e-3
_TOLERANCE = 1e-9
_MAX_ITER = 50_000


def conflicting_nodes(constraints: Constraints, box: Box) -> Array:
    """Return nodes whose bounds cannot all hold, or none if they can.

    Large bounds hide a conflict among small ones, so those are tried again without them.
    """
    largest = max(np.abs(side[np.isfinite(side)]).max(initial=0.0) for side in box)
    conflict = _conflict(constraints, box, largest or 1.0)
    if len(conflict) or not largest:
        return conflict
    lower, upper = (np.abs(side) < _MUCH_SMALLER * largest for side in box)
    smaller = Box(np.where(lower, box.lower, -np.inf), np.where(upper, box.upper, np.inf))
    return conflicting_nodes(constraints, smaller)


def _conflict(constraints: Constraints, box: Box, scale: float) -> Array:
    """A linear programme stretches the upper nodes' bounds as little as possible; the bounds with
    a price in its solution are the ones in conflict.
    """
    from scipy.optimize import linprog

    upper, bottom = constraints.upper, constraints.bottom
    has_low, has_high = upper[np.isfinite(box.lower[upper])], upper[np.isfinite(box.upper[upper])]
    limits = np.concatenate([-box.lower[has_low], box.upper[has_high]])
    if not len(limits):
        return has_low
    sums = sparse.vstack([-constraints.summing[has_low], constraints.summing[has_high]])
    ranges = np.column_stack([box.lower[bottom], box.upper[bottom]]) / scale
    result = linprog(
        np.concatenate([np.zeros(len(bottom)), np.ones(len(limits))]),
        A_ub=sparse.hstack([sums, -sparse.eye_array(len(limits))]),
        b_ub=limits / scale,
        bounds=np.vstack([ranges, np.tile([0.0, np.inf], (len(limits), 1))]),
        options={"primal_feasibility_tolerance": _CONFLICT},
    )
    if not result.success or result.fun <= _CONFLICT:
        return upper[:0]
    on_bottom = np.abs(result.lower.marginals + result.upper.marginals)[: len(bottom)] > 1e-9
    on_upper = np.abs(result.ineqlin.marginals) > 1e-9
    return np.union1d(np.concatenate([has_low, has_high])[on_upper], bottom[on_bottom])


def lifted_root(covariance: StructuredMatrix) -> Sparse:
    """Return a sparse L with L L' = W. A low-rank W stays as large as its factor."""
    roots = covariance.roots()
    require_memory(
        12 * sum(root.size for root in roots),
        "The mathematical programme for this covariance",
        "Use a diagonal one, such as 'wlsv'.",
    )
    return sparse.hstack([sparse.csr_array(root) for root in roots], format="csr")


def quadratic_programme(
    projection: Projection, centre: Array, box: Box
) -> tuple[Array, Array] | None:
    """Return OSQP's forecasts and multipliers, or None if it does not report success.

    It minimises |z|² over moves d = L z that add up and land in the box. Moves are measured in
    standard deviations, and then in the largest one that the box forces, so units play no part.
    """
    import osqp

    deviations, known = np.sqrt(projection.base_variances()), projection.known
    deviations[deviations == 0] = deviations.max()  # Nodes that sum nothing.
    forced = np.abs((np.clip(centre, *box) - centre) / deviations).max() or 1.0
    unit = forced * deviations
    root = sparse_diagonal(1 / deviations[known]) @ lifted_root(projection.covariance)
    sums = projection.constraints.matrix @ sparse_diagonal(deviations)
    sums = sparse_diagonal(reciprocal(abs(sums).max(axis=1).toarray().ravel())) @ sums
    n_nodes, rank, identity = (
        len(centre),
        root.shape[1],
        sparse.eye_array(len(centre), format="csr"),
    )
    rows = sparse.block_array(
        [[identity, None], [identity[known], -root], [sums, None]], format="csc"
    )
    zeros = np.zeros(rows.shape[0] - n_nodes)
    lower, upper = (np.concatenate([(side - centre) / unit, zeros]) for side in box)
    loss = sparse_diagonal(np.repeat([0.0, 1.0], [n_nodes, rank]))
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(loss),
        np.zeros(n_nodes + rank),
        sparse.csc_matrix(rows),
        lower,
        upper,
        eps_abs=_TOLERANCE,
        eps_rel=_TOLERANCE,
        eps_prim_inf=1e-14,  # Feasibility is known already.
        max_iter=_MAX_ITER,
        verbose=False,
    )
    result = solver.solve(raise_error=False)
    if result.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
        raise KeyboardInterrupt  # OSQP catches the signal itself.
    if result.info.status_val != osqp.SolverStatus.OSQP_SOLVED:
        return None
    prices = result.y[:n_nodes] * (np.abs(result.y[:n_nodes]) > _TOLERANCE)
    return centre + unit * result.x[:n_nodes], -prices * forced / deviations

"""Keeps cvxpy problems well scaled, and checks how they end."""

from typing import Any

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.reconcilers.limits._limits import infeasible_row


def of_unit_size(constraint: Any, move: Any, most: float) -> Any:
    """Divide a constraint by how much a unit move changes it, whatever units it is written in."""
    import cvxpy as cp

    is_equality = isinstance(constraint, cp.constraints.Equality)
    if not (is_equality or isinstance(constraint, cp.constraints.Inequality)):
        return constraint
    values = []
    for probe in (np.zeros(move.size), np.random.default_rng(0).integers(1, 4, move.size)):
        move.value = probe
        with np.errstate(all="ignore"):
            values.append(constraint.expr.value)
    size = np.nan if values[0] is None else np.abs(values[1] - values[0]).max()
    if not 0 < size < np.inf:
        return constraint
    # A limit that is far from binding must not dwarf the others, nor lose sight of a unit move.
    scaled = constraint.expr / (size if is_equality else np.clip(-values[0], size, most * size))
    return scaled == 0 if is_equality else scaled <= 0


def solve_row(problem: Any, solver: str, row: int) -> None:
    import cvxpy as cp

    settings: dict[str, Any] = {
        "CLARABEL": {f"tol_{name}": 1e-10 for name in ("gap_abs", "gap_rel", "feas")}
        | {f"reduced_tol_{name}": 1e-7 for name in ("gap_abs", "gap_rel", "feas")},
        "SCIPY": {"scipy_options": {"mip_rel_gap": 1e-9}},
    }
    try:
        problem.solve(solver=solver, **settings.get(solver, {}))
    except cp.SolverError as error:
        raise ConvergenceError(f"{solver} failed on row {row}. Check the constraints.") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise infeasible_row(
            row, "cannot both add up and obey the constraints. Relax or drop one of them."
        )
    # For Clarabel, inaccurate means within the reduced tolerances; cvxpy warns of it.
    is_close = solver == "CLARABEL" and problem.status == cp.OPTIMAL_INACCURATE
    if problem.status != cp.OPTIMAL and not is_close:
        raise ConvergenceError(
            f"{solver} ended row {row} with status {problem.status!r}. Rescale the constraints, "
            "or use a diagonal covariance."
        )

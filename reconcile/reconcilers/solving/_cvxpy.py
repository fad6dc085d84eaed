"""Keeps cvxpy problems well scaled, and checks how they end.

cvxpy is slow to import, so each function imports it when it is called.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg import Array
from reconcile.reconcilers.limits._limits import infeasible_row

if TYPE_CHECKING:
    import cvxpy as cp

_INTEGER_QUADRATIC_SOLVERS = ("GUROBI", "CPLEX", "MOSEK", "XPRESS", "COPT", "SCIP")

# The error of a quadratic's optimum is about the square root of the error of its value. So the
# tolerances are tighter than the solvers' defaults.
_AIMED_FOR = 1e-10
_ACCEPTED = 1e-7  # Where Clarabel can get no closer.
_INTEGER_GAP = 1e-9  # With HiGHS's default, it may stop at whole numbers that are not the best.


def choose_solver(loss: str, integer: bool) -> str:
    """Return cvxpy's name for a solver of such problems, or raise if none is installed."""
    import cvxpy as cp

    if not integer:
        return "CLARABEL"
    if loss == "absolute":
        return "SCIPY"
    installed = cp.installed_solvers()
    for name in _INTEGER_QUADRATIC_SOLVERS:
        if name in installed:
            return name
    raise ValueError(
        f"integer=True with loss={loss!r} needs a solver for integer quadratic "
        "problems: pip install pyscipopt. Or use loss='absolute', which needs none."
    )


def of_unit_size(constraint: "cp.Constraint", move: "cp.Variable", most: float) -> "cp.Constraint":
    """Divide a constraint by how much a unit move changes it, whatever units it is written in.

    An inequality with much slack is divided by that slack instead, but by no more than `most`
    times as much. One that cannot be measured is returned as it is.
    """
    import cvxpy as cp

    if not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        return constraint
    at_start = _value_after(constraint.expr, move, np.zeros(move.size))
    # The steps are unequal, so that they do not cancel in a difference of nodes.
    steps = np.random.default_rng(0).integers(1, 4, move.size)
    after_move = _value_after(constraint.expr, move, steps)
    if at_start is None:  # It has variables of the user's own.
        return constraint
    size = np.abs(after_move - at_start).max()
    if not 0 < size < np.inf:
        return constraint
    if isinstance(constraint, cp.constraints.Equality):
        return constraint.expr / size == 0
    # A limit that is far from binding must not dwarf the others, nor lose sight of a unit move.
    slack = -at_start
    return constraint.expr / np.clip(slack, size, most * size) <= 0


def _value_after(expression: "cp.Expression", move: "cp.Variable", steps: Array) -> Any:
    """Return the value of an expression once `move` is set to `steps`, or None if it has none."""
    move.value = steps
    with np.errstate(all="ignore"):
        return expression.value


def solve_row(problem: "cp.Problem", solver: str, row: int) -> None:
    """Solve a problem, which leaves the answer in its variables. An error names the `row`."""
    import cvxpy as cp

    try:
        problem.solve(solver=solver, **_settings(solver))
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


def _settings(solver: str) -> dict[str, Any]:
    """Return a solver's keyword arguments. They are made anew, since cvxpy may change them."""
    if solver == "CLARABEL":
        return {
            "tol_gap_abs": _AIMED_FOR,
            "tol_gap_rel": _AIMED_FOR,
            "tol_feas": _AIMED_FOR,
            "reduced_tol_gap_abs": _ACCEPTED,
            "reduced_tol_gap_rel": _ACCEPTED,
            "reduced_tol_feas": _ACCEPTED,
        }
    if solver == "SCIPY":
        return {"scipy_options": {"mip_rel_gap": _INTEGER_GAP}}
    return {}

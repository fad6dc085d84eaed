"""The arithmetic of a fitted `ConvexReconciler`.

With y the result and L L' = W, it minimises loss(e) subject to y − base = L e, to y = S b, and to
the user's constraints on y. So e holds the standardised adjustments. The solvers' tolerances are
partly absolute, so moves are counted in units that suit each row: the node's deviation, times the
row's *scale*.

cvxpy is slow to import, so each function imports it when it is called.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Batch, Columns
from reconcile.exceptions import ConvergenceError, UnreliableWarning
from reconcile.linalg import Array, Sparse, sparse_diagonal
from reconcile.reconcilers._limits import infeasible_row

if TYPE_CHECKING:
    import cvxpy as cp

# The largest ratio between a row's scale and a move that must still be right. The solver resolves
# moves down to about 1e-5 of the largest.
_WIDEST = 1e3
# A row that nearly adds up may still have to move to meet a constraint. So its scale is at least
# this share of its median forecast.
_LEAST_SCALE = 1e-3
# Far out, the Huber loss has many equally good answers. Rounding error must not choose among them.
_GAP_DECIMALS = 10

_INTEGER_QUADRATIC_SOLVERS = ("GUROBI", "CPLEX", "MOSEK", "XPRESS", "COPT", "SCIP")
# The error of a quadratic's optimum is about the square root of the error of its value. So the
# tolerances are tighter than the solvers' defaults.
_AIMED_FOR = 1e-10
_ACCEPTED = 1e-7  # Where Clarabel can get no closer.
_INTEGER_GAP = 1e-9  # With HiGHS's default, it may stop at whole numbers that are not the best.


class _Compiled(NamedTuple):
    """A cvxpy problem, with the parameters to set for each row and the variable to read after.

    Attributes
    ----------
    problem : cvxpy.Problem
    start : parameter of shape (nodes,)
        The row summed up from its bottom forecasts.
    gap : parameter of shape (nodes,)
        The base forecasts less `start`, in the row's units.
    is_known : parameter of shape (nodes,), or None if no forecast is missing
        1 for a node with a forecast, and else 0.
    move : variable of shape (bottom nodes,)
        How many steps each bottom node is from `start`.
    step : array of shape (bottom nodes,)
        The size of those steps, in the units of the data.
    """

    problem: "cp.Problem"
    start: "cp.Parameter"
    gap: "cp.Parameter"
    is_known: "cp.Parameter | None"
    move: Any
    step: Array


@dataclass
class ConvexProblem:
    """Solves rows with cvxpy. `ConvexReconciler` makes one for each call.

    Attributes
    ----------
    columns : Columns
    deviations : array of shape (nodes,)
        The square roots of the diagonal of W.
    root : sparse array of shape (nodes, any)
        L, with each row divided by its deviation.
    loss, huber_threshold, constraints, integer
        As in `ConvexReconciler`.
    """

    columns: Columns
    deviations: Array
    root: Sparse
    loss: str
    huber_threshold: float
    constraints: Callable[[Any], Any] | None = None
    integer: bool = False

    def solve(self, batch: Batch) -> Array:
        """Return the (rows, nodes) optimum. Nodes that nothing determines get arbitrary values."""
        scales = self._scales(batch.values)
        result = np.empty(batch.values.shape)
        for scale in np.unique(scales):
            has_scale = scales == scale
            result[has_scale] = self._solve_at_scale(batch.take(has_scale), scale)
        return result

    def _scales(self, base: Array) -> Array:
        """Return each row's largest gap in deviations, rounded down to a power of ten."""
        rows = np.nan_to_num(base)
        summed = self.columns.hierarchy.constraints.sum_up(rows.T).T
        largest_gaps = np.abs(np.nan_to_num(base - summed) / self.deviations).max(axis=1)
        magnitudes = np.abs(rows) / self.deviations
        scales = np.maximum(largest_gaps, _LEAST_SCALE * np.median(magnitudes, axis=1))
        scales[scales == 0] = 1.0
        scales = 10 ** np.floor(np.log10(scales))
        self._warn_of_small_nodes(scales, magnitudes)
        if self.integer:  # A step of 1 must stay visible to the solver.
            scales = np.minimum(scales, _WIDEST / self.deviations.max())
        return scales

    def _warn_of_small_nodes(self, scales: Array, magnitudes: Array) -> None:
        """Warn of nodes whose forecast and deviation are both tiny beside a row's scale."""
        is_dwarfed = scales[:, None] > _WIDEST * np.maximum(magnitudes, 1.0)
        nodes = np.flatnonzero(is_dwarfed.any(axis=0))
        if not len(nodes):
            return
        message = (
            f"Some gaps are so large beside {self.columns.listed(nodes)} that the solver may "
            "get these wrong. Use a covariance on the scale of the data, such as 'wlsv'."
        )
        subject = self.columns.subject(nodes)
        warn(
            UnreliableWarning(message, kind="poorly_scaled", subject=subject, override="covariance")
        )

    def _solve_at_scale(self, batch: Batch, scale: float) -> Array:
        """Compile the problem once, and solve it for each of some rows that have the same scale."""
        sums = self.columns.hierarchy.constraints
        rows = np.nan_to_num(batch.values)
        is_missing = np.isnan(batch.values)
        start_bottom = rows[:, sums.bottom]
        if self.integer:
            start_bottom = np.round(start_bottom)
        starts = sums.complete(start_bottom.T).T
        gaps = (rows - starts) / (scale * self.deviations)
        if self.loss == "huber":
            gaps = gaps.round(_GAP_DECIMALS)

        compiled = self._compile(scale, starts[0], has_missing=bool(is_missing.any()))
        solver = choose_solver(self.loss, self.integer)
        bottom = np.empty(start_bottom.shape)
        for index, row in enumerate(batch.row):
            compiled.start.value = starts[index]
            compiled.gap.value = gaps[index]
            if compiled.is_known is not None:
                compiled.is_known.value = 1.0 - is_missing[index]
            _solve_row(compiled.problem, solver, row)
            n_steps = compiled.move.value
            if self.integer:
                n_steps = np.round(n_steps)
            bottom[index] = start_bottom[index] + compiled.step * n_steps
        return sums.complete(bottom.T).T.copy()

    def _compile(self, scale: float, typical_start: Array, *, has_missing: bool) -> _Compiled:
        """Build the problem. The user's constraints are scaled as they are at `typical_start`."""
        import cvxpy as cp

        sums = self.columns.hierarchy.constraints
        units = scale * self.deviations
        if self.integer:
            step = np.ones(len(sums.bottom))
            most_slack = _WIDEST
        else:
            step = units[sums.bottom]
            most_slack = np.inf

        move = cp.Variable(len(step), integer=self.integer)
        errors = cp.Variable(self.root.shape[1])
        start = cp.Parameter(sums.n_nodes)
        gap = cp.Parameter(sums.n_nodes)
        change = (sums.summing @ sparse_diagonal(step)) @ move
        misfit = cp.multiply(1 / units, change) - gap - self.root @ errors
        is_known = None
        if has_missing:
            # A free variable takes up the misfit of each node that has no forecast.
            is_known = cp.Parameter(sums.n_nodes)
            misfit -= cp.multiply(1 - is_known, cp.Variable(sums.n_nodes))

        limits = read_constraints(self.constraints, start + change)
        start.value = typical_start
        limits = [_of_unit_size(limit, move, most_slack) for limit in limits]
        problem = cp.Problem(cp.Minimize(self._loss_of(errors, scale)), [misfit == 0, *limits])
        return _Compiled(problem, start, gap, is_known, move, step)

    def _loss_of(self, errors: "cp.Variable", scale: float) -> "cp.Expression":
        """Return the loss of standardised adjustments that are counted in units of `scale`."""
        import cvxpy as cp

        if self.loss == "squared":
            return cp.sum_squares(errors)
        if self.loss == "absolute":
            return cp.norm1(errors)
        threshold: Any = self.huber_threshold / scale
        # Beyond the threshold the slope is twice the threshold, so a small one would flatten it.
        return cp.sum(cp.huber(errors, threshold)) / min(threshold, 1.0)


def read_constraints(
    constraints: Callable[[Any], Any] | None, nodes: "cp.Expression"
) -> list["cp.Constraint"]:
    """Call the user's function on a cvxpy vector of all nodes, and check what it returns."""
    import cvxpy as cp

    if constraints is None:
        return []
    given = None
    if callable(constraints):
        given = constraints(nodes)
    if isinstance(given, cp.Constraint):
        given = [given]
    if not isinstance(given, list | tuple) or not all(
        isinstance(constraint, cp.Constraint) for constraint in given
    ):
        raise TypeError(
            "constraints must be a function that returns a list of cvxpy constraints, such "
            "as lambda y: [y[0] <= 100]."
        )
    for position, constraint in enumerate(given):
        if not constraint.is_dcp():
            raise ValueError(
                f"Constraint {position} is not convex by cvxpy's rules. Write a share as "
                "y[1] <= 0.3 * y[0], not as a ratio."
            )
    return list(given)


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


def _of_unit_size(constraint: "cp.Constraint", move: "cp.Variable", most: float) -> "cp.Constraint":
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


def _solve_row(problem: "cp.Problem", solver: str, row: int) -> None:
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

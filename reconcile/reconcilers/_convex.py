"""Reconciliation under users' own losses and constraints, on cvxpy."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from reconcile._messages import require_choice, warn
from reconcile._steps import Capabilities, in_units, projection
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, History
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Sparse, equal_rows, has_gaps, lifted_root, sparse_diagonal
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.solving._cvxpy import of_unit_size, solve_row

_INTEGER_QUADRATIC = ("GUROBI", "CPLEX", "MOSEK", "XPRESS", "COPT", "SCIP")
_RIDGE = 1e-8
_WIDEST = 1e3  # The solver resolves moves down to about 1e-5 of the largest.


class ConvexReconciler(CovarianceSlots, Reconciler):
    """Minimises a loss on the standardised adjustments, under any convex constraints.

    The problem is compiled once for all rows whose gaps are of one order of magnitude, and
    solved for each. For bounds alone, `MinTReconciler` is much faster.

    Parameters
    ----------
    hierarchy : Hierarchy
    covariance : str, estimator or matrix
        Adjustments are standardised by a square root of it.
    loss : {"squared", "absolute", "huber"}
        "squared" is MinT. The other two let one bad forecast take most of the adjustment.
    constraints : callable, optional
        Takes the cvxpy vector of all nodes, in node order, and returns a list of constraints.
    integer : bool
        Make the bottom nodes whole numbers. Unless the loss is "absolute", this needs
        `pyscipopt` or another solver for integer quadratic problems.
    huber_threshold : float
        Where the Huber loss turns linear, in standard deviations.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> capped = ConvexReconciler(
    ...     CrossSectionalHierarchy([[1, 1]]), "ols", constraints=lambda y: [y[2] <= 0.5 * y[0]]
    ... )
    >>> capped.fit().transform([12, 4, 5]).round(4)
    array([11. ,  5.5,  5.5])
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "wlsv",
        *,
        loss: str = "squared",
        constraints: Callable[[Any], Any] | None = None,
        integer: bool = False,
        huber_threshold: float = 1.345,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.loss = loss
        self.constraints = constraints
        self.integer = integer
        self.huber_threshold = huber_threshold

    def capabilities(self) -> Capabilities:
        bounded = self.constraints is not None or bool(self.integer)
        exempt = in_units("constraints and whole numbers", bounded)
        if self.loss == "absolute":
            exempt["handles_unequal_sizes"] = "Its optimum is often a whole face, not one point."
        return projection(linear=False, bounded=bounded, exempt=exempt)

    def learn(self, history: History) -> None:
        import cvxpy as cp

        require_choice("loss", self.loss, ("squared", "absolute", "huber"))
        require_choice("integer", self.integer, (False, True))
        if not (isinstance(self.huber_threshold, Real) and self.huber_threshold > 0):
            raise ValueError(f"huber_threshold must be positive; got {self.huber_threshold!r}.")
        self._solver_name(self.integer)
        self._user_constraints(cp.Variable(self.hierarchy_.n_nodes))
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns)
        covariance = self.covariance_estimator_.operator_
        if not covariance.is_definite():
            variances = covariance.diagonal()
            smallest = variances[variances > 0].min() if variances.any() else 1 / _RIDGE
            covariance = covariance.plus_diagonal(_RIDGE * np.maximum(variances, smallest))
        deviations = np.sqrt(covariance.diagonal())
        self._root: Sparse = sparse_diagonal(1 / deviations) @ lifted_root(covariance)
        # Where several answers are equally good, the last digits must not choose among them.
        mantissas, exponents = np.frexp(deviations)
        self._deviations: Array = np.ldexp(mantissas.round(11), exponents)
        self._root.data = self._root.data.round(11)

    def _solver_name(self, integer: bool) -> str:
        import cvxpy as cp

        if not integer:
            return "CLARABEL"
        if self.loss == "absolute":
            return "SCIPY"
        installed = [name for name in _INTEGER_QUADRATIC if name in cp.installed_solvers()]
        if not installed:
            raise ValueError(
                f"integer=True with loss={self.loss!r} needs a solver for integer quadratic "
                "problems: pip install pyscipopt. Or use loss='absolute', which needs none."
            )
        return installed[0]

    def _user_constraints(self, nodes: Any) -> list[Any]:
        import cvxpy as cp

        if self.constraints is None:
            return []
        given = self.constraints(nodes) if callable(self.constraints) else None
        given = [given] if isinstance(given, cp.Constraint) else given
        if not isinstance(given, list | tuple) or not all(
            isinstance(c, cp.Constraint) for c in given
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

    def reconcile(self, batch: Batch) -> Array:
        result = self._solve(batch, limited=True)
        if has_gaps(batch.values):
            known = ~np.isnan(batch.values)
            for group in equal_rows(known):
                determined = self.hierarchy_.constraints.restrict(known[group[0]]).determined
                result[np.ix_(group, ~determined)] = np.nan
        return result

    def reconcile_residuals(self, batch: Batch) -> Array:
        # The losses are symmetric and see only differences, so the actuals cancel.
        return self._solve(batch, limited=False)

    def _solve(self, batch: Batch, *, limited: bool) -> Array:
        """Moves are measured against a row's largest gap, which makes tolerances relative."""
        rows = np.nan_to_num(batch.values)
        gaps = np.nan_to_num(batch.values - self.hierarchy_.constraints.sum_up(rows.T).T)
        magnitudes = np.abs(rows) / self._deviations
        sizes = np.maximum(
            np.abs(gaps / self._deviations).max(axis=1), 1e-3 * np.median(magnitudes, axis=1)
        )
        sizes = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))
        if len(
            small := np.flatnonzero(
                (sizes[:, None] > _WIDEST * np.maximum(magnitudes, 1.0)).any(axis=0)
            )
        ):
            warn(
                f"Some gaps are so large beside {self._columns.listed(small)} that the solver may "
                "get these wrong. Use a covariance on the scale of the data, such as 'wlsv'."
            )
        if limited and self.integer:  # A step of 1 must stay visible to the solver.
            sizes = np.minimum(sizes, _WIDEST / self._deviations.max())
        result = np.empty(rows.shape)
        for size in np.unique(sizes):
            result[sizes == size] = self._solve_alike(batch.take(sizes == size), size, limited)
        return result

    def _solve_alike(self, batch: Batch, size: float, limited: bool) -> Array:
        import cvxpy as cp

        sums, integer = self.hierarchy_.constraints, limited and self.integer
        rows, missing = np.nan_to_num(batch.values), np.isnan(batch.values)
        starts = np.round(rows[:, sums.bottom]) if integer else rows[:, sums.bottom]
        summed = sums.complete(starts.T).T
        unit = size * self._deviations
        step = np.ones(len(sums.bottom)) if integer else unit[sums.bottom]

        move: Any = cp.Variable(len(step), integer=integer)
        errors = cp.Variable(self._root.shape[1])
        start, gap = cp.Parameter(sums.n_nodes), cp.Parameter(sums.n_nodes)
        change = (sums.summing @ sparse_diagonal(step)) @ move
        misfit = cp.multiply(1 / unit, change) - gap - self._root @ errors
        is_known = cp.Parameter(sums.n_nodes) if missing.any() else None
        if is_known is not None:
            misfit -= cp.multiply(1 - is_known, cp.Variable(sums.n_nodes))
        limits = self._user_constraints(start + change) if limited else []
        start.value = summed[0]
        limits = [of_unit_size(limit, move, _WIDEST if integer else np.inf) for limit in limits]
        problem = cp.Problem(cp.Minimize(self._loss(errors, size)), [misfit == 0, *limits])

        bottom, solver = np.empty(starts.shape), self._solver_name(integer)
        for index, row in enumerate(batch.row):
            start.value, gap.value = summed[index], (rows[index] - summed[index]) / unit
            if is_known is not None:
                is_known.value = 1.0 - missing[index]
            solve_row(problem, solver, row)
            bottom[index] = starts[index] + (np.round(move.value) if integer else step * move.value)
        return sums.complete(bottom.T).T.copy()

    def _loss(self, errors: Any, size: float) -> Any:
        import cvxpy as cp

        if self.loss == "huber":
            threshold: Any = self.huber_threshold / size
            return cp.sum(cp.huber(errors, threshold)) / min(threshold, 1.0)
        return cp.sum_squares(errors) if self.loss == "squared" else cp.norm1(errors)

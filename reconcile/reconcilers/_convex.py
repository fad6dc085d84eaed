"""Reconciliation under users' own losses and constraints, on cvxpy."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from reconcile._messages import require_choice
from reconcile._steps import Batch, Capabilities, History, in_units, projection
from reconcile._typing import CovarianceLike
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Sparse,
    StructuredMatrix,
    equal_rows,
    has_gaps,
    lifted_root,
    sparse_diagonal,
)
from reconcile.reconcilers._convex_problem import ConvexProblem, choose_solver, read_constraints
from reconcile.reconcilers._reconciler import Reconciler

# A singular covariance rules out some moves, which a constraint may need. This share of each
# variance, added to it, allows them at a high cost.
_RIDGE = 1e-8
# Where several answers are equally good, the last digits of W must not choose among them.
_DECIMALS = 11


class ConvexReconciler(CovarianceSlots, Reconciler):
    """Minimises a loss on the standardised adjustments, under any convex constraints.

    The result y minimises Σ loss(e) over those that add up and obey the constraints, where
    y − base = L e and L L' is the covariance W. Forecasts have shape (rows, nodes), or (nodes,)
    for one row.

    The problem is compiled once for all rows whose gaps are of one order of magnitude, and
    solved for each. For bounds alone, `MinTReconciler` is much faster.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    covariance : str, estimator or matrix, default "wlsv"
        W, as in `MinTReconciler`.
    loss : {"squared", "absolute", "huber"}, default "squared"
        "squared" is MinT. The other two let one bad forecast take most of the adjustment.
    constraints : callable, optional
        Takes the cvxpy vector of all nodes, in node order, and returns a list of constraints.
    integer : bool, default False
        Make the bottom nodes whole numbers. Unless the loss is "absolute", this needs
        `pyscipopt` or another solver for integer quadratic problems.
    huber_threshold : float, default 1.345
        Where the Huber loss turns linear, in standard deviations.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    covariance_estimator_ : CovarianceEstimator
        The fitted estimator of W.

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
        # A missing solver or a bad constraint should fail here, and not in `transform`.
        choose_solver(self.loss, self.integer)
        read_constraints(self.constraints, cp.Variable(self.hierarchy_.n_nodes))

        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns)
        covariance = _made_definite(self.covariance_estimator_.operator_)
        deviations = np.sqrt(covariance.diagonal())
        self._root: Sparse = sparse_diagonal(1 / deviations) @ lifted_root(covariance)
        self._root.data = self._root.data.round(_DECIMALS)
        # The deviations have the units of the data, so it is their mantissas that are rounded.
        mantissas, exponents = np.frexp(deviations)
        self._deviations: Array = np.ldexp(mantissas.round(_DECIMALS), exponents)

    def reconcile(self, batch: Batch) -> Array:
        problem = replace(
            self._problem_without_limits(), constraints=self.constraints, integer=self.integer
        )
        result = problem.solve(batch)
        if has_gaps(batch.values):
            # The solver gives a value even to a node that the other forecasts leave open.
            is_known = ~np.isnan(batch.values)
            for rows in equal_rows(is_known):
                restriction = self.hierarchy_.constraints.restrict(is_known[rows[0]])
                result[np.ix_(rows, ~restriction.determined)] = np.nan
        return result

    def reconcile_residuals(self, batch: Batch) -> Array:
        # The losses are symmetric and see only differences, so the actuals cancel.
        return self._problem_without_limits().solve(batch)

    def _problem_without_limits(self) -> ConvexProblem:
        return ConvexProblem(
            columns=self._columns,
            deviations=self._deviations,
            root=self._root,
            loss=self.loss,
            huber_threshold=self.huber_threshold,
        )


def _made_definite(covariance: StructuredMatrix) -> StructuredMatrix:
    """Add a ridge to a singular covariance. A node with no variance gets the smallest one's."""
    if covariance.is_definite():
        return covariance
    variances = covariance.diagonal()
    if not variances.any():
        return covariance.plus_diagonal(np.ones(len(variances)))
    smallest = variances[variances > 0].min()
    return covariance.plus_diagonal(_RIDGE * np.maximum(variances, smallest))

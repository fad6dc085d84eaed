"""Weights learnt from past forecasts and actuals."""

from numbers import Real

import numpy as np

from reconcile._steps import Capabilities, projection
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, History, without_empty_rows
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Solver, reciprocal, row_squares
from reconcile.metrics import column_means, mean_of, relative_logs
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.guards._singular import checked_solver
from reconcile.reconcilers.limits._limits import Limits
from reconcile.reconcilers.solving._gaps import reconcile_linearly

_ALPHAS = (np.inf, *np.logspace(3, -6, 19))


class ERMReconciler(CovarianceSlots, Reconciler):
    """Empirical risk minimisation: regresses past actuals on past forecasts, shrunk towards MinT.

    Unlike MinT it does not assume unbiased forecasts, so it may also move ones that add up. The
    regression is solved among the rows, and no nodes-by-nodes matrix is built. It needs
    `fit(past_base, past_actuals)`. Unless `alpha` is 0, a node whose past forecasts were smaller
    than the largest bottom node's errors is no regressor.

    Parameters
    ----------
    hierarchy : Hierarchy
    covariance : str, estimator or matrix
        That of the MinT weights that it shrinks towards.
    alpha : "auto" or float
        The ridge penalty, counted in rows: 0 is plain least squares, and infinity is MinT.
        "auto" takes the best leave-one-out AvgRelMSE.
    nonnegative : {False, True, "clip", "kann"}
        True moves the result to the nearest non-negative one.

    Attributes
    ----------
    alpha_ : float
    covariance_estimator_ : CovarianceEstimator
    """

    _limits: Limits

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        covariance: CovarianceLike = "shr",
        *,
        alpha: float | str = "auto",
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.covariance = covariance
        self.alpha = alpha
        self.nonnegative = nonnegative

    def capabilities(self) -> Capabilities:
        return projection(keeps_coherent=False, bounded=bool(self.nonnegative))

    def learn(self, history: History) -> None:
        if history.X is None or history.y is None:
            raise ValueError(
                "ERMReconciler cannot learn from residuals. Call fit(past_base, past_actuals)."
            )
        if not (self.alpha == "auto" or (isinstance(self.alpha, Real) and float(self.alpha) >= 0)):
            raise ValueError(f"alpha must be 'auto' or a non-negative number; got {self.alpha!r}.")
        self._limits = Limits(self._columns, self.nonnegative)
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns)
        self._mint: Solver = checked_solver(
            Solver(self.hierarchy_.constraints, self.covariance_estimator_.operator_)
        )

        base, misfit = self._examples(without_empty_rows(history))
        sizes = np.sqrt(row_squares(base.T) / len(base))
        if self.alpha != 0:
            # Forecasts smaller than the errors can only fit noise, by weights that a launch blows
            # up.
            sizes[sizes < np.sqrt(row_squares(misfit.T).max() / len(base))] = 0.0
        scale = reciprocal(sizes * np.sqrt(base.shape[1]))
        directions, strengths = _row_space(base * scale)
        self.alpha_ = (
            self._leave_one_out(directions, strengths, misfit)
            if self.alpha == "auto"
            else float(self.alpha)
        )
        self._features: Array = directions.T @ base * scale**2
        self._effects: Array = (directions.T @ misfit / (strengths + self.alpha_)[:, None]).T

    def _examples(self, history: History) -> tuple[Array, Array]:
        """Fill gaps from the other forecasts, as `transform` does. A missing actual is no news."""
        assert history.X is not None and history.y is not None
        start = self._mint.project(history.X)
        base = np.where(np.isnan(history.X), start, history.X)
        base = np.where(np.isnan(base), np.nan_to_num(column_means(base)), base)
        return base, np.nan_to_num(history.y - start)[:, self.hierarchy_.bottom]

    def _leave_one_out(self, directions: Array, strengths: Array, misfit: Array) -> float:
        sums, seen = self._mint.constraints, directions.T @ misfit
        squares = []
        for alpha in _ALPHAS:
            fitted = directions * (strengths / (strengths + alpha))
            left_out = (misfit - fitted @ seen) / (1 - np.sum(fitted * directions, axis=1))[:, None]
            squares.append(row_squares(sums.complete(left_out.T)))
        return float(
            _ALPHAS[np.argmin([mean_of(relative_logs(one, squares[0])) for one in squares])]
        )

    def apply_map(self, columns: Array) -> Array:
        bottom = self._mint.projection.apply(columns)[self._mint.constraints.bottom]
        return self._mint.constraints.complete(bottom + self._effects @ (self._features @ columns))

    def apply_transposed(self, columns: Array) -> Array:
        learnt = (
            self._effects.T
            @ self._mint.constraints.onto_bottom(columns)[self._mint.constraints.bottom]
        )
        return self._mint.projection.transposed(columns) + self._features.T @ learnt

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._mint, self._limits, batch)


def _row_space(features: Array) -> tuple[Array, Array]:
    """Return the eigenvectors and eigenvalues of features @ features.T, above rounding error."""
    if len(features) > features.shape[1]:
        directions, singular, _ = np.linalg.svd(features, full_matrices=False)
        strengths = singular**2
    else:
        strengths, directions = np.linalg.eigh(features @ features.T)
    kept = strengths > 1e-14 * strengths.max(initial=0.0)
    return directions[:, kept], strengths[kept]

"""Weights learnt from past forecasts and actuals."""

from numbers import Real

import numpy as np

from reconcile._steps import Batch, Capabilities, History, projection, without_empty_rows
from reconcile._typing import CovarianceLike
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import LAST_DIGITS, Array, Solver, reciprocal, row_squares
from reconcile.metrics import column_means, mean_of, relative_logs
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._projector import checked_solver, reconcile_linearly
from reconcile.reconcilers._reconciler import Reconciler

# The penalties that "auto" tries: MinT itself, and then two for each power of ten, down to nearly
# plain least squares. The first is the reference for the others, and wins a tie.
_ALPHAS = (np.inf, *np.logspace(3, -6, 19))


class ERMReconciler(CovarianceSlots, Reconciler):
    """Empirical risk minimisation: regresses past actuals on past forecasts, shrunk towards MinT.

    Unlike MinT it does not assume unbiased forecasts, so it may also move ones that add up. It
    needs `fit(past_base, past_actuals)`, both of shape (rows, nodes). Forecasts have that shape
    too, or (nodes,) for one row.

    reconciled = MinT(base) + S B' z, where S is the summing matrix. z holds the base forecasts,
    each divided by its past root mean square and by √nodes. B minimises ‖E − Z B‖² + alpha ‖B‖²,
    for the past rows Z of z, and the errors E that MinT left at the bottom nodes.

    The regression is solved among the rows, and no nodes-by-nodes matrix is built. Unless `alpha`
    is 0, a node whose past forecasts were smaller than the largest bottom node's errors is no
    regressor.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    covariance : str, estimator or matrix, default "shr"
        The covariance of the MinT weights that the regression is shrunk towards.
    alpha : "auto" or float, default "auto"
        The ridge penalty, counted in rows: 0 is plain least squares, and infinity is MinT.
        "auto" takes the best leave-one-out AvgRelMSE.
    nonnegative : {False, True, "clip", "kann"}, default False
        True moves the result to the nearest non-negative one.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    alpha_ : float
        The penalty that was used.
    covariance_estimator_ : CovarianceEstimator
        The fitted covariance of the MinT weights.

    Examples
    --------
    The past forecasts were all half of the actuals, and least squares learns to double them.

    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> past_base = np.array([[3, 1, 2], [5, 4, 1], [6, 3, 3]])
    >>> erm = ERMReconciler(total, "ols", alpha=0).fit(past_base, 2 * past_base)
    >>> erm.transform([9, 4, 5]).round(6)
    array([18.,  8., 10.])
    """

    _limits: Limits
    _mint: Solver
    # The correction to the bottom nodes is `_effects @ _features @ base`. They have the shapes
    # (bottom nodes, rank) and (rank, nodes), and the rank is at most the number of past rows.
    _effects: Array
    _features: Array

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
        is_penalty = isinstance(self.alpha, Real) and float(self.alpha) >= 0
        if not is_penalty and self.alpha != "auto":
            raise ValueError(f"alpha must be 'auto' or a non-negative number; got {self.alpha!r}.")
        self._limits = Limits(self._columns, self.nonnegative)
        self.covariance_estimator_ = fit_side(self.covariance, history, self._columns)
        covariance = self.covariance_estimator_.operator_
        self._mint = checked_solver(Solver(self.hierarchy_.constraints, covariance))

        base, errors = self._regression_data(without_empty_rows(history))
        scale = self._regressor_scales(base, errors)
        eigenvectors, eigenvalues = _row_space(base * scale)
        if self.alpha == "auto":
            self.alpha_ = self._best_alpha(eigenvectors, eigenvalues, errors)
        else:
            self.alpha_ = float(self.alpha)
        # With Z Z' = U Λ U', the ridge solution is B = Z' U (Λ + alpha)⁻¹ U' E.
        self._features = eigenvectors.T @ base * scale**2
        self._effects = (eigenvectors.T @ errors / (eigenvalues + self.alpha_)[:, None]).T

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._mint, self._limits, batch)

    def apply_map(self, columns: Array) -> Array:
        constraints = self._mint.constraints
        bottom = self._mint.projection.apply(columns)[constraints.bottom]
        return constraints.complete(bottom + self._effects @ (self._features @ columns))

    def apply_transposed(self, columns: Array) -> Array:
        constraints = self._mint.constraints
        on_features = self._effects.T @ constraints.onto_bottom(columns)[constraints.bottom]
        return self._mint.projection.transposed(columns) + self._features.T @ on_features

    def _regression_data(self, history: History) -> tuple[Array, Array]:
        """Return the past forecasts, (rows, nodes), and MinT's errors, (rows, bottom nodes).

        A missing forecast is filled from the others, as in `transform`, or else by its node's mean.
        A missing actual counts as no error.
        """
        assert history.X is not None and history.y is not None
        by_mint = self._mint.project(history.X)
        base = np.where(np.isnan(history.X), by_mint, history.X)
        base = np.where(np.isnan(base), np.nan_to_num(column_means(base)), base)
        errors = np.nan_to_num(history.y - by_mint)[:, self.hierarchy_.bottom]
        return base, errors

    def _regressor_scales(self, base: Array, errors: Array) -> Array:
        """Return each node's factor from forecast to regressor, or 0 if it is to be none."""
        n_rows, n_nodes = base.shape
        sizes = np.sqrt(row_squares(base.T) / n_rows)
        if self.alpha != 0:
            # Forecasts smaller than the errors can only fit noise, and a launch would blow up the
            # large weights that they get.
            largest_error = np.sqrt(row_squares(errors.T).max() / n_rows)
            sizes[sizes < largest_error] = 0.0
        return reciprocal(sizes * np.sqrt(n_nodes))

    def _best_alpha(self, eigenvectors: Array, eigenvalues: Array, errors: Array) -> float:
        """Return the penalty whose leave-one-out errors have the best AvgRelMSE over all nodes.

        A ridge needs no refit for those: each is the fitted row's error over 1 − its leverage.
        """
        coordinates = eigenvectors.T @ errors
        squares_by_alpha = []
        for alpha in _ALPHAS:
            shrunk = eigenvectors * (eigenvalues / (eigenvalues + alpha))
            leverages = np.sum(shrunk * eigenvectors, axis=1)
            left_out = (errors - shrunk @ coordinates) / (1 - leverages)[:, None]
            squares_by_alpha.append(row_squares(self._mint.constraints.complete(left_out.T)))
        mint_squares = squares_by_alpha[0]
        losses = [mean_of(relative_logs(squares, mint_squares)) for squares in squares_by_alpha]
        return float(_ALPHAS[np.argmin(losses)])


def _row_space(regressors: Array) -> tuple[Array, Array]:
    """Return the (rows, rank) eigenvectors and the eigenvalues of regressors @ regressors.T.

    Those that are only rounding error are left out.
    """
    n_rows, n_nodes = regressors.shape
    if n_rows > n_nodes:
        eigenvectors, singular_values, _ = np.linalg.svd(regressors, full_matrices=False)
        eigenvalues = singular_values**2
    else:
        eigenvalues, eigenvectors = np.linalg.eigh(regressors @ regressors.T)
    is_kept = eigenvalues > LAST_DIGITS * eigenvalues.max(initial=0.0)
    return eigenvectors[:, is_kept], eigenvalues[is_kept]

"""Weights that minimise a proper score."""

from collections.abc import Callable
from numbers import Real
from typing import Self

import numpy as np

from reconcile._frames import is_frame
from reconcile._messages import require_choice, require_count, silenced
from reconcile._steps import Capabilities, projection
from reconcile._typing import CovarianceLike, Seed, TableLike
from reconcile._validation import (
    Batch,
    Columns,
    History,
    read_draws,
    require_same_rows,
    without_empty_rows,
)
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Solver, definite_projection, reciprocal, require_memory
from reconcile.metrics import column_means, mean_of
from reconcile.probabilistic.base._sampling import generator
from reconcile.probabilistic.training import _parameterizations as forms
from reconcile.probabilistic.training._descent import Adam, Examples, Objective
from reconcile.probabilistic.training._score_gradients import energy, variogram
from reconcile.reconcilers import Limits, Reconciler, checked_solver, reconcile_linearly

_RULES = {"energy": energy, "variogram": variogram}
_FORMS: dict[str, Callable[..., forms.Parameterization]] = {
    "covariance": forms.ByCovariance,
    "cholesky": forms.ByCholesky,
    "normalized_cholesky": forms.ByNormalizedCholesky,
    "projection": forms.ByWeights,
    "free": forms.ByWeights,
}
_ROWS_PER_STEP = 16
_PATIENCE = 10
_FEWEST_ROWS = 4
_ROUNDING = 1e-9


class ScoreOptimalReconciler(CovarianceSlots, Reconciler):
    """Learns the linear weights that minimise the energy or the variogram score of the draws.

    It starts from MinT, takes Adam steps along analytic gradients, and keeps the weights that
    score best on the latest rows, which it holds out. Its weights are dense, so it suits up to a
    few thousand nodes. Use `transform_samples` on your own draws, or wrap it in
    `BootstrapReconciler`. Source: Gamakumara.

    Parameters
    ----------
    hierarchy : Hierarchy
    score_rule : {"energy", "variogram"}
    parameterization : {"projection", "covariance", "cholesky", "normalized_cholesky", "free"}
        What is learnt: weights that leave coherent forecasts alone; MinT's W; its Cholesky
        factor; that factor with one variance fixed; or any linear map with an intercept, which
        needs actuals.
    covariance : str, estimator or matrix
        That of the MinT weights to start from.
    n_samples : int
        Draws for each row in each step.
    learning_rate : float
    max_iter : int
        The most passes over the rows.
    validation_fraction : float
        The share of rows held out.
    nonnegative : {False, True, "clip", "kann"}
        True moves each result to the nearest non-negative one.
    random_state : int, Generator or None

    Attributes
    ----------
    intercept_ : array of shape (bottom,)
    validation_scores_ : array
        The held-out score of MinT, and then after each pass.
    n_iter_ : int
    """

    _limits: Limits

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        *,
        score_rule: str = "energy",
        parameterization: str = "projection",
        covariance: CovarianceLike = "shr",
        n_samples: int = 50,
        learning_rate: float = 0.01,
        max_iter: int = 200,
        validation_fraction: float = 0.25,
        nonnegative: bool | str = False,
        random_state: Seed = None,
    ) -> None:
        self.hierarchy = hierarchy
        self.score_rule = score_rule
        self.parameterization = parameterization
        self.covariance = covariance
        self.n_samples = n_samples
        self.learning_rate = learning_rate
        self.max_iter = max_iter
        self.validation_fraction = validation_fraction
        self.nonnegative = nonnegative
        self.random_state = random_state

    def fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Learn from past draws X, of shape (draws, rows, nodes), and actuals y.

        With residuals X, or past point forecasts X and actuals y, it makes its own draws by
        resampling the residuals. Without actuals, the variogram score is that of the errors.
        """
        if X is None or is_frame(X) or np.ndim(X) != 3:
            return super().fit(X, y)
        if y is None:
            raise ValueError("Past draws need actuals: call fit(draws, actuals).")
        columns = Columns(self._hierarchy_for(X))
        draws, actuals = read_draws(X, columns.hierarchy.n_nodes), columns.learn(y, "past_actuals")
        require_same_rows(draws[0], actuals)
        self._fit_history(History(draws.mean(axis=0), actuals, draws=draws), columns)
        return self

    def capabilities(self) -> Capabilities:
        projects = self.parameterization != "free"
        return projection(
            linear=projects,
            keeps_coherent=projects,
            bounded=bool(self.nonnegative),
        )

    def _check(self, history: History) -> None:
        require_choice("score_rule", self.score_rule, list(_RULES))
        require_choice("parameterization", self.parameterization, list(_FORMS))
        require_count("n_samples", self.n_samples, 2)
        require_count("max_iter", self.max_iter, 0)
        for name in ("learning_rate", "validation_fraction"):
            if not (isinstance(value := getattr(self, name), Real) and 0 < float(value) < 1):
                raise ValueError(f"{name} must be between 0 and 1; got {value!r}.")
        if self.parameterization == "free" and history.y is None:
            raise ValueError(
                "parameterization='free' needs actuals: call fit(past_base, past_actuals)."
            )
        if len(history.required_residuals("ScoreOptimalReconciler")) < _FEWEST_ROWS:
            raise ValueError(f"ScoreOptimalReconciler needs {_FEWEST_ROWS} rows or more. Use MinT.")
        n_nodes = self.hierarchy_.n_nodes
        copies = 12 + 4 * self.n_samples * (self.score_rule == "variogram")
        require_memory(
            copies * n_nodes**2, f"Learning dense weights for {n_nodes:,} nodes", "Use MinT."
        )

    def learn(self, history: History) -> None:
        history = without_empty_rows(history)
        self._check(history)
        self._limits, rng = Limits(self._columns, self.nonnegative), generator(self.random_state)
        rows = np.arange(len(history))
        cut = int(np.clip(len(rows) * (1 - self.validation_fraction), 2, len(rows) - 1))
        self._mint: Solver = checked_solver(self._solver_for(history))
        with silenced():
            covariance = definite_projection(self._mint.projection).covariance
            examples = Examples(history, cut, covariance, self.hierarchy_, self.n_samples, rng)
            form = self._form(self._solver_for(history.rows(slice(cut))), examples, slice(cut))
        if self.parameterization == "free":
            examples.centre()  # The intercept is to take out the bias, from point forecasts too.
        objective = Objective(form, self.hierarchy_, _RULES[self.score_rule])
        held_out = [examples.draw(part, rng) for part in _in_steps(rows[cut:])]

        def validate(parameters: Array) -> float:
            scores = [objective(parameters, *part)[0] for part in held_out]
            return float(np.average(scores, weights=[len(actual) for _, actual in held_out]))

        optimiser, best, scores = Adam(self.learning_rate), form.start, [validate(form.start)]
        parameters = form.start
        # A singular W leaves gaps that never occurred, so any weight on them would score alike.
        passes = 0 if self._mint.projection.singular else self.max_iter
        while len(scores) <= passes and len(scores) - np.argmin(scores) <= _PATIENCE:
            for part in _in_steps(rng.permutation(cut)):
                gradient = objective(parameters, *examples.draw(part, rng))[1]
                parameters = form.repaired(parameters - optimiser.step(gradient))
            scores.append(validate(parameters))
            best = parameters if scores[-1] < min(scores[:-1]) * (1 - _ROUNDING) else best
        if best is form.start:  # Nothing beat MinT, which may then as well use every row.
            form = self._form(self._mint, examples, slice(None))
            best = form.start
        self._weights, self.intercept_ = form.weights(best)
        if self._mint.projection.singular:
            exact = self._mint.projection.apply(np.eye(self.hierarchy_.n_nodes))
            self._weights = exact[self.hierarchy_.bottom]
        self.validation_scores_, self.n_iter_ = np.array(scores), len(scores) - 1

    def _solver_for(self, history: History) -> Solver:
        estimator = fit_side(self.covariance, history, self._columns)
        covariance = estimator.operator_
        if not estimator.has_units:  # Steps are taken in deviations, so those need the data's size.
            squares = column_means(history.required_residuals("ScoreOptimalReconciler") ** 2)
            size = mean_of(squares * reciprocal(covariance.diagonal())) or 1.0
            covariance = covariance.scaled(np.full(len(squares), np.sqrt(size)))
        return Solver(self.hierarchy_.constraints, covariance)

    def _form(self, mint: Solver, examples: Examples, rows: slice) -> forms.Parameterization:
        covariance = definite_projection(mint.projection).covariance.to_dense()
        more = [(examples.base[rows], examples.actual[rows])] * (self.parameterization == "free")
        return _FORMS[self.parameterization](mint.constraints, covariance, *more)

    def apply_map(self, columns: Array) -> Array:
        return self._mint.constraints.complete(self._weights @ columns + self.intercept_[:, None])

    def apply_transposed(self, columns: Array) -> Array:
        sums = self._mint.constraints
        return self._weights.T @ sums.onto_bottom(columns)[sums.bottom]

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._mint, self._limits, batch)


def _in_steps(rows: Array) -> list[Array]:
    return np.array_split(rows, -(-len(rows) // _ROWS_PER_STEP))

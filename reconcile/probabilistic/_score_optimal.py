"""Weights that minimise a proper score."""

from collections.abc import Callable
from numbers import Real
from typing import Self

import numpy as np

from reconcile._frames import is_frame
from reconcile._messages import require_choice, require_count, silenced
from reconcile._steps import (
    Batch,
    Capabilities,
    Columns,
    History,
    projection,
    read_draws,
    require_same_rows,
    without_empty_rows,
)
from reconcile._typing import CovarianceLike, Seed, TableLike
from reconcile.covariance import CovarianceSlots, fit_side
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Solver, definite_projection, reciprocal, require_memory
from reconcile.metrics import column_means, mean_of
from reconcile.probabilistic import _parameterizations as forms
from reconcile.probabilistic._training import (
    ROWS_PER_STEP,
    Examples,
    Objective,
    descend,
    energy,
    variogram,
)
from reconcile.probabilistic._wrapper import generator
from reconcile.reconcilers import Limits, Reconciler, checked_solver, reconcile_linearly

_RULES = {"energy": energy, "variogram": variogram}
_FORMS: dict[str, Callable[..., forms.Parameterization]] = {
    "covariance": forms.ByCovariance,
    "cholesky": forms.ByCholesky,
    "normalized_cholesky": forms.ByNormalizedCholesky,
    "projection": forms.ByWeights,
    "free": forms.ByWeights,
}
_FEWEST_ROWS = 4  # The default share then holds out one whole row.
_FEWEST_TRAINING_ROWS = 2  # Draws that are resampled from one row would all be equal.

# The peaks of memory, in copies. tests/probabilistic/test_memory.py checks them.
_COPIES_OF_WEIGHTS = 18
_COPIES_OF_STEP_DRAWS = 10
_COPIES_OF_PAIRS = 5


class ScoreOptimalReconciler(CovarianceSlots, Reconciler):
    """Learns the linear weights that minimise the energy or the variogram score of the draws.

    A base draw x is reconciled to X = S (G x + d), where S is the summing matrix. G and d minimise
    the mean score over past rows with the actuals y:

        energy:     E‖X − y‖ − E‖X − X'‖ / 2
        variogram:  Σ_ij (√|y_i − y_j| − E √|X_i − X_j|)²

    It starts from MinT, takes Adam steps along analytic gradients, and keeps the weights that
    score best on the latest rows, which it holds out. G is dense, of shape (bottom, nodes), so it
    suits up to a few thousand nodes. Use `transform_samples` on your own draws, of shape
    (draws, rows, nodes), or wrap it in `BootstrapReconciler`.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up.
    score_rule : {"energy", "variogram"}
        The score to minimise.
    parameterization : {"projection", "covariance", "cholesky", "normalized_cholesky", "free"}
        What is learnt: weights that leave coherent forecasts alone; MinT's W; its Cholesky
        factor; that factor with one variance fixed; or any linear map with an intercept, which
        needs actuals.
    covariance : str, estimator or matrix
        The covariance of the MinT weights from which the training starts.
    n_samples : int
        The number of draws for each row in each step of the training.
    learning_rate : float
        The size of Adam's steps, between 0 and 1. It has no units.
    max_iter : int
        The most passes over the rows. It stops after 10 that bring no better held-out score.
    validation_fraction : float
        The share of rows held out.
    nonnegative : {False, True, "clip", "kann"}
        True moves each result to the nearest non-negative one.
    random_state : int, Generator or None
        Seeds the draws, and the order of the rows.

    Attributes
    ----------
    intercept_ : array of shape (bottom,)
        The d above. It is zero unless `parameterization` is "free".
    validation_scores_ : array of shape (n_iter_ + 1,)
        The held-out score of MinT, and then after each pass.
    n_iter_ : int
        The number of passes.

    References
    ----------
    Gamakumara (2019), Probabilistic forecasts for hierarchical time series.

    Examples
    --------
    The total's base forecasts are poor here, so it learns to trust them less than its start does:
    "ols" would give 34, 12 and 22.

    >>> import numpy as np
    >>> from reconcile import CrossSectionalHierarchy
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> residuals = np.random.default_rng(0).normal(size=(200, 3)) * [10, 1, 1]
    >>> optimal = ScoreOptimalReconciler(total, covariance="ols", random_state=0).fit(residuals)
    >>> optimal.transform([36, 10, 20]).round()
    array([31., 10., 20.])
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
        draws = read_draws(X, columns.hierarchy.n_nodes)
        actuals = columns.learn(y, "past_actuals")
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

    def learn(self, history: History) -> None:
        history = without_empty_rows(history)
        self._check_parameters()
        self._check_history(history)
        n_rows = len(history)
        n_wanted = n_rows * (1 - self.validation_fraction)
        n_train = int(np.clip(n_wanted, _FEWEST_TRAINING_ROWS, n_rows - 1))
        self._require_memory(history, n_rows - n_train)
        self._limits = Limits(self._columns, self.nonnegative)
        rng = generator(self.random_state)
        self._mint: Solver = checked_solver(self._mint_for(history))

        training = slice(n_train)
        with silenced():  # The training rows are a trial: the fit on all rows has warned.
            covariance = definite_projection(self._mint.projection).covariance
            examples = Examples(history, n_train, covariance, self.hierarchy_, self.n_samples, rng)
            form = self._form(self._mint_for(history.rows(training)), examples, training)
        if self.parameterization == "free":
            examples.centre()  # The intercept is to take out the bias, from point forecasts too.

        # A singular W leaves gaps that never occurred, so any weight on them would score alike.
        is_singular = self._mint.projection.singular
        max_passes = 0 if is_singular else self.max_iter
        objective = Objective(form, self.hierarchy_, _RULES[self.score_rule])
        best, scores = descend(objective, examples, n_train, self.learning_rate, max_passes, rng)
        if best is None:  # Nothing beat MinT, which may then as well use every row.
            form = self._form(self._mint, examples, slice(None))
            best = form.start

        self._weights, self.intercept_ = form.weights(best)
        if is_singular:  # The form rests on a definite stand-in for W, so take MinT's own weights.
            matrix = self._mint.projection.apply(np.eye(self.hierarchy_.n_nodes))
            self._weights = matrix[self.hierarchy_.bottom]
        self.validation_scores_ = np.array(scores)
        self.n_iter_ = len(scores) - 1

    def _check_parameters(self) -> None:
        require_choice("score_rule", self.score_rule, list(_RULES))
        require_choice("parameterization", self.parameterization, list(_FORMS))
        require_count("n_samples", self.n_samples, 2)
        require_count("max_iter", self.max_iter, 0)
        _require_share("learning_rate", self.learning_rate)
        _require_share("validation_fraction", self.validation_fraction)

    def _check_history(self, history: History) -> None:
        if self.parameterization == "free" and history.y is None:
            raise ValueError(
                "parameterization='free' needs actuals: call fit(past_base, past_actuals)."
            )
        if len(history.required_residuals("ScoreOptimalReconciler")) < _FEWEST_ROWS:
            raise ValueError(f"ScoreOptimalReconciler needs {_FEWEST_ROWS} rows or more. Use MinT.")

    def _require_memory(self, history: History, n_held_out: int) -> None:
        """Raise `MemoryError` unless the dense weights fit, and the draws beside them."""
        n_nodes = self.hierarchy_.n_nodes
        for_weights = _COPIES_OF_WEIGHTS * n_nodes**2
        require_memory(for_weights, f"Learning dense weights for {n_nodes:,} nodes", "Use MinT.")

        n_draws = self.n_samples
        if history.draws is not None:
            n_draws = min(n_draws, len(history.draws))
        per_draw = (n_held_out + _COPIES_OF_STEP_DRAWS * ROWS_PER_STEP) * n_nodes
        if self.score_rule == "variogram":
            per_draw += _COPIES_OF_PAIRS * n_nodes**2
        require_memory(
            for_weights + n_draws * per_draw,
            f"Learning from {n_draws:,} draws of {n_nodes:,} nodes",
            "Lower n_samples, or use MinT.",
        )

    def _mint_for(self, history: History) -> Solver:
        """Return MinT's solver for some rows, with a covariance in the units of the data."""
        estimator = fit_side(self.covariance, history, self._columns)
        covariance = estimator.operator_
        if not estimator.has_units:  # Steps are taken in deviations, so those need the data's size.
            mean_squares = column_means(history.required_residuals("ScoreOptimalReconciler") ** 2)
            factor = mean_of(mean_squares * reciprocal(covariance.diagonal())) or 1.0
            covariance = covariance.scaled(np.full(len(mean_squares), np.sqrt(factor)))
        return Solver(self.hierarchy_.constraints, covariance)

    def _form(self, mint: Solver, examples: Examples, rows: slice) -> forms.Parameterization:
        """Return the parameterization that starts at `mint`, which was fitted on these `rows`."""
        covariance = definite_projection(mint.projection).covariance.to_dense()
        make_form = _FORMS[self.parameterization]
        if self.parameterization == "free":
            past = (examples.base[rows], examples.actual[rows])
            return make_form(mint.constraints, covariance, past)
        return make_form(mint.constraints, covariance)

    def apply_map(self, columns: Array) -> Array:
        bottom = self._weights @ columns + self.intercept_[:, None]
        return self._mint.constraints.complete(bottom)

    def apply_transposed(self, columns: Array) -> Array:
        constraints = self._mint.constraints
        return self._weights.T @ constraints.onto_bottom(columns)[constraints.bottom]

    def reconcile(self, batch: Batch) -> Array:
        return reconcile_linearly(self.apply_map, self._mint, self._limits, batch)


def _require_share(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be between 0 and 1; got {value!r}.")

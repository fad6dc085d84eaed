"""The pieces of stochastic gradient descent on a proper score."""

from collections.abc import Callable

import numpy as np

from reconcile._validation import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.probabilistic._parameterizations import Parameterization
from reconcile.probabilistic._pool import ResidualPool


class Examples:
    """Past rows, each with actuals and a source of base draws. A missing error counts as zero."""

    def __init__(
        self, history: History, n_train: int, hierarchy: Hierarchy, n_samples: int
    ) -> None:
        residuals = history.required_residuals("ScoreOptimalReconciler")
        self._draws, self._n_samples = history.draws, n_samples
        self._pool = ResidualPool(residuals[:n_train], hierarchy)
        self._actual = np.zeros(residuals.shape)
        if history.X is not None and history.y is not None:
            known = np.nan_to_num(np.where(np.isnan(history.y), history.X, history.y))
            self._actual = np.where(
                np.isnan(history.y), hierarchy.constraints.sum_up(known.T).T, known
            )
        self.base = self._actual - np.nan_to_num(residuals)

    def draw(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return base draws and actuals for some rows."""
        if self._draws is None:
            picks = rng.integers(len(self._pool.rows), size=(self._n_samples, len(rows)))
            return self.base[rows] + self._pool.take(picks, rng), self._actual[rows]
        draws = self._draws[np.ix_(rng.permutation(len(self._draws))[: self._n_samples], rows)]
        return np.where(np.isnan(draws), self.base[rows], draws), self._actual[rows]


class Objective:
    """The score of the reconciled draws, and its gradient in the parameters."""

    def __init__(
        self,
        form: Parameterization,
        hierarchy: Hierarchy,
        rule: Callable[[Array, Array], tuple[float, Array]],
    ) -> None:
        self._form, self._summing, self._rule = form, hierarchy.summing_matrix.toarray(), rule

    def __call__(self, parameters: Array, draws: Array, actual: Array) -> tuple[float, Array]:
        weights, intercept = self._form.weights(parameters)
        flat = draws.reshape(-1, draws.shape[2])
        reconciled = (flat @ weights.T + intercept) @ self._summing.T
        score, by_draws = self._rule(reconciled.reshape(draws.shape), actual)
        by_bottom = by_draws.reshape(flat.shape) @ self._summing
        return score, self._form.gradient(parameters, by_bottom.T @ flat, by_bottom.sum(axis=0))


class Adam:
    """Kingma and Ba's steps. Their ε is relative here, so that the data's units do not matter."""

    def __init__(self, learning_rate: float) -> None:
        self._rate, self._count = learning_rate, 0
        self._mean = self._square = np.zeros(1)

    def step(self, gradient: Array) -> Array:
        self._count += 1
        self._mean = 0.9 * self._mean + 0.1 * gradient
        self._square = 0.999 * self._square + 0.001 * gradient**2
        size = np.sqrt(self._square / (1 - 0.999**self._count))
        size += 1e-8 * size.max(initial=0.0)
        return self._rate * self._mean / (1 - 0.9**self._count) * reciprocal(size)

"""The pieces of stochastic gradient descent on a proper score."""

from collections.abc import Callable

import numpy as np

from reconcile._validation import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    StructuredMatrix,
    equal_rows,
    has_gaps,
    reciprocal,
    symmetric_roots,
)
from reconcile.probabilistic.training._parameterizations import Parameterization


class Examples:
    """Past rows, each with actuals and a source of base draws.

    A missing error is drawn given the row's others, under `covariance`. Gaps then hold no
    evidence for other weights than MinT's.
    """

    def __init__(
        self,
        history: History,
        n_train: int,
        covariance: StructuredMatrix,
        hierarchy: Hierarchy,
        n_samples: int,
        rng: np.random.Generator,
    ) -> None:
        errors = _completed(history.required_residuals("ScoreOptimalReconciler"), covariance, rng)
        self._draws, self._n_samples, self._pool = history.draws, n_samples, errors[:n_train]
        self.actual = np.zeros(errors.shape)
        if history.X is not None and history.y is not None:
            known = np.nan_to_num(np.where(np.isnan(history.y), history.X + errors, history.y))
            self.actual = np.where(
                np.isnan(history.y), hierarchy.constraints.sum_up(known.T).T, known
            )
        self.base = self.actual - errors

    def centre(self) -> None:
        """Leave the bias in the draws, where the resampled errors would take it out."""
        self._pool = self._pool - self._pool.mean(axis=0)

    def draw(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return base draws and actuals for some rows."""
        if self._draws is None:
            picks = rng.integers(len(self._pool), size=(self._n_samples, len(rows)))
            return self.base[rows] + self._pool[picks], self.actual[rows]
        draws = self._draws[np.ix_(rng.permutation(len(self._draws))[: self._n_samples], rows)]
        return np.where(np.isnan(draws), self.base[rows], draws), self.actual[rows]


def _completed(errors: Array, covariance: StructuredMatrix, rng: np.random.Generator) -> Array:
    if not has_gaps(errors):
        return errors
    deviations, missing = np.sqrt(covariance.diagonal()), np.isnan(errors)
    precision = np.linalg.inv(covariance.to_dense() / np.outer(deviations, deviations))
    scores = np.nan_to_num(errors / deviations)
    for rows in equal_rows(missing):
        if (gaps := missing[rows[0]]).any():
            spread = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            noise = rng.standard_normal((len(rows), len(spread))) @ symmetric_roots(spread).T
            scores[np.ix_(rows, gaps)] = noise - scores[rows] @ precision[:, gaps] @ spread
    return np.where(missing, scores * deviations, errors)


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

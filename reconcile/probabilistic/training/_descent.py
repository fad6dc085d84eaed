"""Stochastic gradient descent on a proper score."""

import math
from collections.abc import Callable

import numpy as np

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import ROUNDING, Array, reciprocal
from reconcile.probabilistic.training._examples import Examples
from reconcile.probabilistic.training._parameterizations import Parameterization

ROWS_PER_STEP = 16  # A small batch, so that even a short history gives several steps in a pass.
_PATIENCE = 10  # Passes with no better held-out score before we stop, as in scikit-learn's MLP.

# Kingma and Ba's defaults for Adam: the weight of each new gradient in its two running means,
# and ε.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.001
_EPSILON = 1e-8


class Objective:
    """The score of the reconciled draws, as a function of the parameters of a `form`.

    `rule` is one of the functions of `_score_gradients`.
    """

    def __init__(
        self,
        form: Parameterization,
        hierarchy: Hierarchy,
        rule: Callable[[Array, Array], tuple[float, Array]],
    ) -> None:
        self.form = form
        self._summing = hierarchy.summing_matrix.toarray()
        self._rule = rule

    def __call__(self, parameters: Array, draws: Array, actual: Array) -> tuple[float, Array]:
        """Return the score, and its gradient in the parameters.

        The base `draws` have shape (draws, rows, nodes), and `actual` has shape (rows, nodes).
        """
        weights, intercept = self.form.weights(parameters)
        base = draws.reshape(-1, draws.shape[2])
        reconciled = (base @ weights.T + intercept) @ self._summing.T
        score, by_draws = self._rule(reconciled.reshape(draws.shape), actual)
        # The chain rule. Each `by_x` is the gradient of the score in x.
        by_bottom = by_draws.reshape(base.shape) @ self._summing
        by_weights = by_bottom.T @ base
        by_intercept = by_bottom.sum(axis=0)
        return score, self.form.gradient(parameters, by_weights, by_intercept)


def descend(
    objective: Objective,
    examples: Examples,
    n_train: int,
    learning_rate: float,
    max_passes: int,
    rng: np.random.Generator,
) -> tuple[Array | None, list[float]]:
    """Learn from the first `n_train` examples, until the score on the others stops falling.

    Return the parameters with the best held-out score, or None if none beat those of the start.
    Also return that score at the start, and then after each pass.
    """
    # These are drawn once, so that the scores of two passes differ by their parameters alone.
    held_out_rows = np.arange(n_train, len(examples.actual))
    held_out = [examples.draw(rows, rng) for rows in _in_steps(held_out_rows)]

    optimiser = Adam(learning_rate)
    parameters = objective.form.start
    best = None
    scores = [_mean_score(objective, parameters, held_out)]
    for _ in range(max_passes):
        for rows in _in_steps(rng.permutation(n_train)):
            _, gradient = objective(parameters, *examples.draw(rows, rng))
            parameters = objective.form.repaired(parameters - optimiser.step(gradient))
        score = _mean_score(objective, parameters, held_out)
        if score < min(scores) * (1 - ROUNDING):
            best = parameters
        scores.append(score)
        passes_since_best = len(scores) - 1 - np.argmin(scores)
        if passes_since_best >= _PATIENCE:
            break
    return best, scores


def _in_steps(rows: Array) -> list[Array]:
    """Split positions into even batches of at most `ROWS_PER_STEP`."""
    return np.array_split(rows, math.ceil(len(rows) / ROWS_PER_STEP))


def _mean_score(
    objective: Objective, parameters: Array, batches: list[tuple[Array, Array]]
) -> float:
    """Return the mean score of the rows in some batches of draws and actuals."""
    scores = [objective(parameters, draws, actual)[0] for draws, actual in batches]
    sizes = [len(actual) for _, actual in batches]
    return float(np.average(scores, weights=sizes))


class Adam:
    """Kingma and Ba's steps: the running mean of the gradient, over its root mean square.

    Their ε is relative here, so that the data's units do not matter.
    """

    def __init__(self, learning_rate: float) -> None:
        self._learning_rate = learning_rate
        self._n_steps = 0
        self._mean = np.zeros(1)
        self._mean_square = np.zeros(1)

    def step(self, gradient: Array) -> Array:
        """Take in the next gradient, and return what to subtract from the parameters."""
        self._n_steps += 1
        self._mean = (1 - _MEAN_RATE) * self._mean + _MEAN_RATE * gradient
        self._mean_square = (1 - _SQUARE_RATE) * self._mean_square + _SQUARE_RATE * gradient**2
        # Both means start at zero, so the gradients have only this much of their weight.
        mean_weight = 1 - (1 - _MEAN_RATE) ** self._n_steps
        square_weight = 1 - (1 - _SQUARE_RATE) ** self._n_steps
        sizes = np.sqrt(self._mean_square / square_weight)
        sizes += _EPSILON * sizes.max(initial=0.0)
        return self._learning_rate * self._mean / mean_weight * reciprocal(sizes)

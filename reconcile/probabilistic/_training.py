"""How `ScoreOptimalReconciler` learns: stochastic gradient descent on a proper score.

A *rule*, such as `energy`, takes draws of shape (draws, rows, nodes) and actuals of shape (rows,
nodes). It returns the mean score of the rows, and its gradient, which has the shape of the draws.
"""

import math
from collections.abc import Callable

import numpy as np

from reconcile._steps import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    ROUNDING,
    Array,
    StructuredMatrix,
    equal_rows,
    has_gaps,
    reciprocal,
    row_squares,
    symmetric_roots,
)
from reconcile.probabilistic._parameterizations import Parameterization

ROWS_PER_STEP = 16  # A small batch, so that even a short history gives several steps in a pass.
_PATIENCE = 10  # Passes with no better held-out score before we stop, as in scikit-learn's MLP.
# Kingma and Ba's defaults for Adam: the weight of each new gradient in its two running means,
# and ε.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.001
_EPSILON = 1e-8


class Examples:
    """Past rows, each with actuals and a source of base draws. `ScoreOptimalReconciler` makes it.

    The draws are those of the `history`. If it has none, they are the base forecasts plus errors
    that are resampled from its first `n_train` rows.

    A missing error is drawn given the row's others, under `covariance`. Gaps then hold no
    evidence for other weights than MinT's.

    Attributes
    ----------
    base, actual : arrays of shape (rows, nodes)
        They have no gaps. If the history has only residuals, the actuals are zero.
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
        residuals = history.required_residuals("ScoreOptimalReconciler")
        errors = _completed_errors(residuals, covariance, rng)
        self._draws = history.draws
        self._n_samples = n_samples
        self._pool = errors[:n_train]
        self.actual = _completed_actuals(history, errors, hierarchy)
        self.base = self.actual - errors

    def centre(self) -> None:
        """Centre the errors that are resampled, so that draws keep the base forecasts' bias."""
        self._pool = self._pool - self._pool.mean(axis=0)

    def draw(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the (draws, rows, nodes) base draws and the (rows, nodes) actuals of some rows."""
        if self._draws is None:
            picks = rng.integers(len(self._pool), size=(self._n_samples, len(rows)))
            draws = self.base[rows] + self._pool[picks]
        else:
            picks = rng.permutation(len(self._draws))[: self._n_samples]
            draws = self._draws[np.ix_(picks, rows)]
            draws = np.where(np.isnan(draws), self.base[rows], draws)
        return draws, self.actual[rows]


def _completed_errors(
    errors: Array, covariance: StructuredMatrix, rng: np.random.Generator
) -> Array:
    """Fill the gaps of (rows, nodes) errors with Gaussian draws, given each row's other errors.

    With the precision P, the errors in the gaps g have the covariance V = (P_gg)⁻¹ and the mean
    −V P_gk e_k, where k are the known nodes.
    """
    if not has_gaps(errors):
        return errors
    is_missing = np.isnan(errors)
    deviations = np.sqrt(covariance.diagonal())
    precision = np.linalg.inv(covariance.to_dense() / np.outer(deviations, deviations))
    standardized = np.nan_to_num(errors / deviations)
    for rows in equal_rows(is_missing):
        gaps = is_missing[rows[0]]
        if not gaps.any():
            continue
        gap_covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
        normal = rng.standard_normal((len(rows), len(gap_covariance)))
        noise = normal @ symmetric_roots(gap_covariance).T
        means = -(standardized[rows] @ precision[:, gaps] @ gap_covariance)
        standardized[np.ix_(rows, gaps)] = means + noise
    return np.where(is_missing, standardized * deviations, errors)


def _completed_actuals(history: History, errors: Array, hierarchy: Hierarchy) -> Array:
    """Return (rows, nodes) actuals with no gaps, given `errors` that have none.

    A missing bottom actual is its forecast plus its error, and a missing sum is that of its parts.
    """
    if history.X is None or history.y is None:
        return np.zeros(errors.shape)
    is_missing = np.isnan(history.y)
    actuals = np.nan_to_num(np.where(is_missing, history.X + errors, history.y))
    summed = hierarchy.constraints.sum_up(actuals.T).T
    return np.where(is_missing, summed, actuals)


class Objective:
    """The score of the reconciled draws, as a function of the parameters of a `form`.

    `rule` is `energy` or `variogram`.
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


def energy(draws: Array, actual: Array) -> tuple[float, Array]:
    """Estimate E|X − y| − E|X − X'| / 2 without bias, by pairing each draw with the one before."""
    misses = draws - actual
    differences = draws - np.roll(draws, 1, axis=0)
    miss_lengths = np.sqrt(row_squares(misses))
    difference_lengths = np.sqrt(row_squares(differences))
    # Equal rows differ by rounding, in no real direction.
    negligible = ROUNDING * miss_lengths.max()
    miss_lengths[miss_lengths < negligible] = 0.0
    difference_lengths[difference_lengths < negligible] = 0.0
    score = float(miss_lengths.mean() - difference_lengths.mean() / 2)

    # The gradient of a length is its unit vector. Each draw is in two pairs, with opposite signs.
    from_previous = differences * reciprocal(difference_lengths)[..., None]
    gradient = misses * reciprocal(miss_lengths)[..., None]
    gradient -= (from_previous - np.roll(from_previous, -1, axis=0)) / 2
    return score, gradient / miss_lengths.size


def variogram(draws: Array, actual: Array) -> tuple[float, Array]:
    """Estimate Σ_ij (√|y_i − y_j| − E √|X_i − X_j|)², where i and j are nodes."""
    total = 0.0
    gradient = np.empty(draws.shape)
    for row, observed in enumerate(actual):
        score, gradient[:, row] = _variogram_of_row(draws[:, row], observed)
        total += score
    return total / len(actual), gradient / (len(draws) * len(actual))


def _variogram_of_row(draws: Array, observed: Array) -> tuple[float, Array]:
    """Return the score of (draws, nodes), and its gradient times the number of draws."""
    differences = draws[:, :, None] - draws[:, None, :]
    roots = np.sqrt(np.abs(differences))
    observed_roots = np.sqrt(np.abs(observed[:, None] - observed))
    mismatches = roots.mean(axis=0) - observed_roots
    slopes = np.sign(differences) * reciprocal(roots)
    return np.sum(mismatches**2), 2 * np.einsum("sij,ij->si", slopes, mismatches)

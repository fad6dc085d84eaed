"""Weights for a mean of candidates, from the errors that each made on held-out rows.

`products` has shape (levels, candidates, candidates), and `by_block` holds such an array for each
block of rows. At [level, a, b] is the sum of candidate a's errors times b's.
"""

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from reconcile.linalg import Array
from reconcile.model_selection.choosing._start import Start
from reconcile.model_selection.choosing._trials import Trials

_SIGNIFICANCE = 0.05  # The usual level, for a one-sided t-test of the gain.
_FEWEST_BLOCKS = 3  # A standard error from fewer means little.
# This share of an average block's errors is added to each block. Otherwise one with almost no
# errors could show a huge ratio, and decide alone.
_BLOCK_FLOOR = 0.01
# This share of a level's starting loss is added to it, so that no one level is worth everything.
# AvgRelMSE has the same floor on its ratios.
_LEVEL_FLOOR = 1e-4
# A weight below this share of the largest is dropped. It would cost a whole fit, and change little.
_NEGLIGIBLE = 0.02
_TOLERANCE = 1e-12  # Of the loss, which has no units. It is about what rounding leaves.


def choose_weights(trials: Trials, names: list[str], start: Start, *, combine: bool) -> Array:
    """Return a weight for each of the candidates `names`. They sum to 1, and failed ones get 0.

    Without `combine`, the best candidate gets it all.
    """
    usable = np.flatnonzero([not failure for failure in trials.failures])
    if not len(usable):
        raise ValueError(
            f"Every candidate failed. The first, {names[0]}, with: {trials.failures[0]}"
        )
    is_in_start = np.isin(names, start.names)[usable]
    if not is_in_start.any():
        is_in_start[:] = True
    prior = is_in_start / is_in_start.sum()
    by_block = trials.by_level[:, :, usable][..., usable]
    has_errors = by_block.sum(axis=0) @ prior @ prior > 0
    by_block = by_block[:, has_errors]

    weights = np.zeros(len(names))
    if combine:
        weights[usable] = _stacking_weights(by_block, prior, start.margin)
    else:
        weights[usable[_best_candidate(by_block)]] = 1.0
    return weights


def _level_loss(products: Array, weights: Array) -> Array:
    """Return the mean over levels of the log of a weighted mean's squared errors.

    Errors are pooled within a level, so dormant series, whose own ratios are wild, count for
    little.
    """
    squares = np.maximum(products @ weights @ weights, np.finfo(float).tiny)
    return np.log(squares).mean(axis=-1)


def _best_candidate(by_block: Array) -> int:
    """Return the position of the candidate with the least loss. With no evidence, the first."""
    if not by_block.size:
        return 0
    total = by_block.sum(axis=0)
    losses = [_level_loss(total, alone) for alone in np.eye(by_block.shape[-1])]
    return int(np.argmin(losses))


def _stacking_weights(by_block: Array, prior: Array, margin: float) -> Array:
    """Move from the `prior` weights towards the best ones, as far as the evidence goes.

    If the best weights gain g over the prior, and c is what chance and `margin` could give, the
    move is 1 − (c / g)² of the way, and none where g is below c.
    """
    if not by_block.size or len(by_block) < _FEWEST_BLOCKS or len(prior) < 2:
        return prior
    gains = _gains_by_block(by_block, prior)
    gain = np.mean(gains)
    critical_value = stats.t.isf(_SIGNIFICANCE, len(gains) - 1)
    by_chance = critical_value * np.std(gains, ddof=1) / np.sqrt(len(gains))
    threshold = np.hypot(by_chance, margin)
    if gain <= threshold:
        return prior

    best = _best_weights(by_block.sum(axis=0), prior)
    weights = prior + (1 - (threshold / gain) ** 2) * (best - prior)
    weights[weights < _NEGLIGIBLE * weights.max()] = 0.0
    return weights / weights.sum()


def _gains_by_block(by_block: Array, prior: Array) -> list[Array]:
    """Return for each block the loss of `prior`, less that of the best weights on the others.

    The losses are logarithms, which keeps one stormy block from deciding.
    """
    total = by_block.sum(axis=0)
    floor = _BLOCK_FLOOR * total / len(by_block)
    gains = []
    for block in by_block:
        rival = _best_weights(total - block, prior)
        gains.append(_level_loss(block + floor, prior) - _level_loss(block + floor, rival))
    return gains


def _best_weights(products: Array, start: Array) -> Array:
    """Return the non-negative weights, summing to 1, that have the least loss."""
    squares_at_start = products @ start @ start
    has_errors = squares_at_start > 0
    if not has_errors.any():
        return start
    relative = products[has_errors] / squares_at_start[has_errors, None, None]

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        half_gradients = relative @ weights
        ratios = np.maximum(half_gradients @ weights, 0.0) + _LEVEL_FLOOR
        return np.log(ratios).mean(), 2 * (1 / ratios) @ half_gradients / len(ratios)

    sum_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    solution = minimize(
        loss_and_gradient,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=sum_to_one,
        tol=_TOLERANCE,
    )
    weights = np.maximum(solution.x, 0.0)
    return weights / weights.sum()

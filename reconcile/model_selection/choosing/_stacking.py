"""Weights for a mean of candidates, from the errors that each made on held-out rows.

`products` has shape (levels, candidates, candidates), and `by_block` holds such an array for each
block of rows. At [level, a, b] is the sum of candidate a's errors times b's. The loss of some
weights is a mean over levels of the log of their squared errors, in which each level has its share.
"""

import numpy as np
from scipy.optimize import minimize

from reconcile.linalg import Array, reciprocal
from reconcile.model_selection.choosing._start import Start

# This share of a level's starting loss is added to it, so that no one level is worth everything.
# AvgRelMSE has the same floor on its ratios.
_LEVEL_FLOOR = 1e-4
# A weight below this share of the largest is dropped. It would cost a whole fit, and change little.
_NEGLIGIBLE = 0.02
# Two methods tie if their forecasts differ by this share of the squared error. It is half of the
# 0.02 by which the choice may fall short of the better of "wls" and "shr".
_TIE = 0.01
_TOLERANCE = 1e-12  # Of the loss, which has no units. It is about what rounding leaves.


def best_candidate(by_block: Array, shares: Array) -> int:
    """Return the position of the candidate with the least loss. With no evidence, the first."""
    if not by_block.size:
        return 0
    squares = np.diagonal(by_block.sum(axis=0), axis1=1, axis2=2)
    losses = shares @ np.log(np.maximum(squares, np.finfo(float).tiny))
    return int(np.argmin(losses))


def evidence_weights(by_block: Array, shares: Array, prior: Array, start: Start) -> Array:
    """Move from the `prior` weights towards the best ones, as far as the evidence goes.

    If the best weights gain g over the prior, with a standard error of s, then 1 − (s / g)² is the
    share of g² that is not noise. As in the estimator of James and Stein, the move is that share of
    the way, and none where g is below s.
    """
    products = by_block.sum(axis=0)
    best = best_weights(products, shares, prior)
    gain, standard_error = _gain(by_block @ prior @ prior, by_block @ best @ best, shares)
    move = 0.0
    if gain > max(standard_error, _TOLERANCE):
        move = 1 - (standard_error / gain) ** 2
    if start.wins_ties:
        move *= 1 - _tie(products, shares, best, prior)
    weights = prior + move * (best - prior)
    if start.preferred in start.parts:
        preferred = list(start.parts).index(start.preferred)
        weights = _given_to_preferred(weights, products, shares, preferred)
    return without_negligible(weights)


def without_negligible(weights: Array) -> Array:
    """Return the weights with the smallest set to zero, and a sum of 1."""
    kept = np.where(weights < _NEGLIGIBLE * weights.max(), 0.0, weights)
    return kept / kept.sum()


def _given_to_preferred(weights: Array, products: Array, shares: Array, preferred: int) -> Array:
    """Give the `preferred` candidate each other one's weight, as far as the two tie."""
    each_alone = np.eye(len(weights))
    ties = [_tie(products, shares, alone, each_alone[preferred]) for alone in each_alone]
    given_up = weights * ties
    return weights - given_up + given_up.sum() * each_alone[preferred]


def _tie(products: Array, shares: Array, rival: Array, holder: Array) -> float:
    """Return how nearly two sets of weights give the same forecasts, from 0 to 1.

    Let d be the mean squared difference between their forecasts, as a share of the squared error.
    If the `holder` differed from its `rival` by noise alone, that would cost it only d. A test can
    show a larger loss, but mostly by chance, or because the residuals of one fit depend on each
    other. The result is 1 where d is below `_TIE`, and (`_TIE` / d)² beyond that.
    """
    difference = rival - holder
    by_level = (products @ difference @ difference) * reciprocal(products @ holder @ holder)
    return float(_TIE / max(shares @ by_level, _TIE)) ** 2


def _gain(before: Array, after: Array, shares: Array) -> tuple[float, float]:
    """Return the fall in the loss, and its standard error, from (blocks, levels) squared errors.

    The standard error is the jackknife's, which leaves out each block in turn. So a gain that rests
    on one stormy block is as unsure as it is large.
    """
    floor = _LEVEL_FLOOR * before.mean(axis=0)
    before = before + floor
    after = np.maximum(after, 0.0) + floor
    gain = np.log(before.sum(axis=0) / after.sum(axis=0)) @ shares
    without_each = np.log((before.sum(axis=0) - before) / (after.sum(axis=0) - after)) @ shares
    variance = (len(before) - 1) * np.var(without_each)
    return float(gain), float(np.sqrt(variance))


def best_weights(products: Array, shares: Array, start: Array) -> Array:
    """Return the non-negative weights, summing to 1, that have the least loss."""
    squares_at_start = products @ start @ start
    has_errors = squares_at_start > 0
    if not has_errors.any():
        return start
    relative = products[has_errors] / squares_at_start[has_errors, None, None]
    shares = shares[has_errors] / shares[has_errors].sum()

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        half_gradients = relative @ weights
        ratios = np.maximum(half_gradients @ weights, 0.0) + _LEVEL_FLOOR
        return np.log(ratios) @ shares, 2 * (shares / ratios) @ half_gradients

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

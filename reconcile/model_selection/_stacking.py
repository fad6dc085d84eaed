"""Weights for a mean of candidates, from the errors that each made on held-out rows."""

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from reconcile.linalg import Array

_SIGNIFICANCE = 0.05
_STILL = 0.01
_NEGLIGIBLE = 0.02


def level_loss(products: Array, weights: Array) -> Array:
    """Return the mean over levels of the log of a weighted mean's squared errors.

    Errors are pooled within a level, so dormant series, whose own ratios are wild, count for
    little.
    """
    return np.log(np.maximum(products @ weights @ weights, np.finfo(float).tiny)).mean(axis=-1)


def stacking_weights(by_block: Array, prior: Array, margin: float) -> Array:
    """Move from the `prior` weights towards the best ones, as far as the evidence goes.

    `by_block[block, level, a, b]` sums candidate a's errors times b's. Each block tests the weights
    that are best on the others. If they gain g over the prior, and c is what chance and `margin`
    could give, the move is 1 − (c / g)² of the way, and none where g is below c.
    """
    total = by_block.sum(axis=0)
    if len(by_block) < 3 or len(prior) < 2:
        return prior
    # Logs keep one stormy block from deciding, and a floor does the same for a still one.
    floor = _STILL * total / len(by_block)
    gains = [
        level_loss(block + floor, prior) - level_loss(block + floor, _best(total - block, prior))
        for block in by_block
    ]
    noise = stats.t.isf(_SIGNIFICANCE, len(gains) - 1) * np.std(gains, ddof=1) / np.sqrt(len(gains))
    if np.mean(gains) <= (noise := np.hypot(noise, margin)):
        return prior
    weights = prior + (1 - (noise / np.mean(gains)) ** 2) * (_best(total, prior) - prior)
    weights[weights < _NEGLIGIBLE * weights.max()] = 0.0
    return weights / weights.sum()


def _best(products: Array, start: Array) -> Array:
    sizes = products @ start @ start
    products = products[sizes > 0] / sizes[sizes > 0, None, None]
    if not len(products):
        return start

    def objective(weights: Array) -> tuple[float, Array]:
        pulled = products @ weights
        ratios = np.maximum(pulled @ weights, 0.0) + 1e-4  # No one level can be worth everything.
        return np.log(ratios).mean(), 2 * (1 / ratios) @ pulled / len(ratios)

    total = {"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like}
    found = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=total,
        tol=1e-12,
    ).x
    return np.maximum(found, 0.0) / np.maximum(found, 0.0).sum()

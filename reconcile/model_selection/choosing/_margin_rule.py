"""The weights of `choice_rule="margin"`, which is how release 1.1 chose.

A forecaster that it stored fits its reconciler in each `predict`, and must keep its answers. So the
numbers here never change. They were tuned on the project's real data sets.

`by_block` is as in `_stacking`, with each level's squared errors simply summed.
"""

import numpy as np
from scipy import stats

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.model_selection.choosing._one_step import is_surely_positive, squared_steps
from reconcile.model_selection.choosing._stacking import best_weights, without_negligible
from reconcile.model_selection.choosing._start import Start, equal_members

_MARGIN = 0.05  # The gain that it takes, beside chance, to leave the default start.
_JUMP = 1.2  # How much larger the squared step across a cycle's end is, in errors from one origin.
_SIGNIFICANCE = 0.05  # For a one-sided t-test of the gain.
_BLOCK_FLOOR = 0.01  # This share of an average block's errors is added to each block.


def margin_start(names: list[str], residuals: Array, hierarchy: Hierarchy) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals."""
    grid = hierarchy.grid
    if grid.period == 1 and "struc" not in names:
        return Start({"shr": 1}, margin=_MARGIN)
    is_one_step = False
    if grid.period > 1:
        steps = squared_steps(residuals, grid)
        is_one_step = not is_surely_positive(steps[:, -1] - _JUMP * steps[:, :-1].mean(axis=1))
    return Start(equal_members(names, is_one_step), is_final=is_one_step, margin=_MARGIN)


def margin_weights(by_block: Array, shares: Array, prior: Array, start: Start) -> Array:
    """Move from the `prior` weights towards the best ones, if they gain more than the margin."""
    total = by_block.sum(axis=0)
    floor = _BLOCK_FLOOR * total / len(by_block)
    gains = []
    for block in by_block:
        rival = best_weights(total - block, shares, prior)
        gains.append(_loss(block + floor, prior) - _loss(block + floor, rival))
    gain = np.mean(gains)
    critical_value = stats.t.isf(_SIGNIFICANCE, len(gains) - 1)
    by_chance = critical_value * np.std(gains, ddof=1) / np.sqrt(len(gains))
    threshold = np.hypot(by_chance, start.margin)
    if gain <= threshold:
        return prior
    best = best_weights(total, shares, prior)
    return without_negligible(prior + (1 - (threshold / gain) ** 2) * (best - prior))


def _loss(products: Array, weights: Array) -> float:
    squares = np.maximum(products @ weights @ weights, np.finfo(float).tiny)
    return float(np.log(squares).mean())

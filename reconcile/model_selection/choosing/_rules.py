"""The weights that each `choice_rule` gives: where they start, and how far they move.

`products` has shape (levels, candidates, candidates), and `by_block` holds such an array for each
block of rows. At [level, a, b] is the sum of candidate a's errors times b's. The loss of some
weights is a mean over levels of the log of their squared errors, in which each level has its share.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.optimize import minimize

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.model_selection.choosing._one_step import (
    are_from_one_origin,
    is_surely_positive,
    may_flatter_finest,
    squared_steps,
)
from reconcile.model_selection.choosing._trials import Pooling, Trials

# This share of a level's starting loss is added to it, so that no one level is worth everything.
# AvgRelMSE has the same floor on its ratios.
_LEVEL_FLOOR = 1e-4
# A weight below this share of the largest is dropped. It would cost a whole fit, and change little.
_NEGLIGIBLE = 0.02
# Two methods tie if their forecasts differ by this share of the squared error. It is half of the
# 0.02 by which the choice may fall short of the better of "wls" and "shr".
_TIE = 0.01
_TOLERANCE = 1e-12  # Of the loss, which has no units. It is about what rounding leaves.

# choice_rule="margin" is how release 1.1 chose. A forecaster that it stored fits its reconciler in
# each `predict`, and must keep its answers. So these four numbers never change. They were tuned on
# the project's real data sets.
_MARGIN = 0.05  # The gain that it takes, beside chance, to leave the default start.
_JUMP = 1.2  # How much larger the squared step across a cycle's end is, in errors from one origin.
_SIGNIFICANCE = 0.05  # For a one-sided t-test of the gain.
_BLOCK_FLOOR = 0.01  # This share of an average block's errors is added to each block.

_FEWEST_BLOCKS = 3  # A standard error from fewer means little.


class Start(NamedTuple):
    """Where the weights start from.

    Attributes
    ----------
    parts : dict
        The candidates in the mean, and how many parts of the weight each has. Some may not have
        been tried.
    is_final : bool
        Whether the held-out errors would mislead, so that the weights never move.
    wins_ties : bool
        Whether this mean stays where the best one would give nearly the same forecasts.
    preferred : str or None
        A candidate that takes over the weight of any whose forecasts are nearly its own.
    margin : float
        For the rule of release 1.1 alone: the gain that it takes to move, beside that for chance.
    """

    parts: dict[str, int]
    is_final: bool = False
    wins_ties: bool = False
    preferred: str | None = None
    margin: float = 0.0

    def among(self, names: list[str]) -> "Start":
        """Return the start with a part for each of `names`. If none has any, all are equal."""
        parts = {name: self.parts.get(name, 0) for name in names}
        if not any(parts.values()):
            parts = dict.fromkeys(names, 1)
        return self._replace(parts=parts)


def default_start(names: list[str], residuals: Array, hierarchy: Hierarchy) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals."""
    has_time = hierarchy.grid.period > 1
    if not has_time and "struc" not in names:
        if "sam" in names:  # There are many rows for each sum.
            return Start({"wlsv": 1, "shr": 1}, preferred="shr")
        # A chance correlation shows in the held-out rows as well as in the others, so the test is
        # kindest to "shr" just where it does the most harm. The start leans against that.
        return Start({"wlsv": 3, "shr": 1}, preferred="shr")

    is_one_step = has_time and not are_from_one_origin(residuals, hierarchy.grid)
    is_final = is_one_step and may_flatter_finest(residuals, hierarchy)
    return Start(_equal_members(names, is_one_step), is_final=is_final, wins_ties=True)


def _equal_members(names: list[str], is_one_step: bool) -> dict[str, int]:
    """Return the parts of the start, where there are few rows or there is a temporal side.

    Which candidates suit each case was tuned on the project's real data sets. The rule of release
    1.1 starts from these too.
    """
    if "struc" in names:  # There are few rows.
        members = ["struc", "wlsv", "shr"]
    elif "bdshr" in names:  # The hierarchy is cross-temporal.
        members = ["shr", "bdshr", "iterative acov+shr"]
    elif is_one_step:
        members = ["wlsv", "acov", "sar1", "shr"]
    elif "sam" in names:
        members = ["wishart", "sam"]
    else:
        members = ["wishart", "shr"]
    return dict.fromkeys(members, 1)


def _best_candidate(by_block: Array, shares: Array) -> int:
    """Return the position of the candidate with the least loss. With no evidence, the first."""
    if not by_block.size:
        return 0
    squares = np.diagonal(by_block.sum(axis=0), axis1=1, axis2=2)
    losses = shares @ np.log(np.maximum(squares, np.finfo(float).tiny))
    return int(np.argmin(losses))


def _evidence_weights(by_block: Array, shares: Array, prior: Array, start: Start) -> Array:
    """Move from the `prior` weights towards the best ones, as far as the evidence goes.

    If the best weights gain g over the prior, with a standard error of s, then 1 − (s / g)² is the
    share of g² that is not noise. As in the estimator of James and Stein, the move is that share of
    the way, and none where g is below s.
    """
    products = by_block.sum(axis=0)
    best = _best_weights(products, shares, prior)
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
    return _without_negligible(weights)


def _without_negligible(weights: Array) -> Array:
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


def _best_weights(products: Array, shares: Array, start: Array) -> Array:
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


def _margin_start(names: list[str], residuals: Array, hierarchy: Hierarchy) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals."""
    grid = hierarchy.grid
    if grid.period == 1 and "struc" not in names:
        return Start({"shr": 1}, margin=_MARGIN)
    is_one_step = False
    if grid.period > 1:
        steps = squared_steps(residuals, grid)
        is_one_step = not is_surely_positive(steps[:, -1] - _JUMP * steps[:, :-1].mean(axis=1))
    return Start(_equal_members(names, is_one_step), is_final=is_one_step, margin=_MARGIN)


def _margin_weights(by_block: Array, shares: Array, prior: Array, start: Start) -> Array:
    """Move from the `prior` weights towards the best ones, if they gain more than the margin.

    In `by_block`, each level's squared errors are simply summed.
    """
    total = by_block.sum(axis=0)
    floor = _BLOCK_FLOOR * total / len(by_block)
    gains = []
    for block in by_block:
        rival = _best_weights(total - block, shares, prior)
        gains.append(_loss(block + floor, prior) - _loss(block + floor, rival))
    gain = np.mean(gains)
    critical_value = stats.t.isf(_SIGNIFICANCE, len(gains) - 1)
    by_chance = critical_value * np.std(gains, ddof=1) / np.sqrt(len(gains))
    threshold = np.hypot(by_chance, start.margin)
    if gain <= threshold:
        return prior
    best = _best_weights(total, shares, prior)
    return _without_negligible(prior + (1 - (threshold / gain) ** 2) * (best - prior))


def _loss(products: Array, weights: Array) -> float:
    squares = np.maximum(products @ weights @ weights, np.finfo(float).tiny)
    return float(np.log(squares).mean())


class Rule(NamedTuple):
    """A way to go from held-out errors to weights.

    Attributes
    ----------
    pooling : function of (hierarchy, residuals)
    default_start : function of (candidates' names, residuals, hierarchy)
    moved : function of (by_block, shares, prior, start)
        Returns the weights.
    """

    pooling: Callable[[Hierarchy, Array], Pooling]
    default_start: Callable[[list[str], Array, Hierarchy], Start]
    moved: Callable[[Array, Array, Array, Start], Array]

    def weights(self, trials: Trials, names: list[str], start: Start, *, combine: bool) -> Array:
        """Return a weight for each of the candidates `names`. They sum to 1; failed ones get 0.

        Without `combine`, the best candidate gets it all.
        """
        usable = np.flatnonzero([not failure for failure in trials.failures])
        if not len(usable):
            raise ValueError(
                f"Every candidate failed. The first, {names[0]}, with: {trials.failures[0]}"
            )
        start = start.among([names[index] for index in usable])
        prior = np.array(list(start.parts.values())) / sum(start.parts.values())
        by_block = trials.by_level[:, :, usable][..., usable]
        has_errors = by_block.sum(axis=0) @ prior @ prior > 0
        by_block = by_block[:, has_errors]
        shares = trials.level_weights[has_errors] / trials.level_weights[has_errors].sum()
        has_evidence = has_errors.any() and len(by_block) >= _FEWEST_BLOCKS

        weights = np.zeros(len(names))
        if not combine:
            weights[usable[_best_candidate(by_block, shares)]] = 1.0
        elif start.is_final or not has_evidence or len(usable) == 1:
            weights[usable] = prior
        else:
            weights[usable] = self.moved(by_block, shares, prior, start)
        return weights


RULES = {
    "evidence": Rule(Pooling.fair, default_start, _evidence_weights),
    "margin": Rule(Pooling.plain, _margin_start, _margin_weights),
}

"""Draws the bottom nodes alone, and resamples them by the chances of their sums: BUIS and mixed.

A step's *effective size* is (Σw)² / Σw², for the weights w of its draws. It is about how many
independent draws they are worth.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Columns
from reconcile.exceptions import InfeasibleError, UnreliableWarning
from reconcile.linalg import Array
from reconcile.probabilistic.conditioning._exact import nested_sums
from reconcile.probabilistic.conditioning._laws import BaseLaws
from reconcile.probabilistic.conditioning._top_down import GaussianUppers

_FEWEST_EFFECTIVE = 200
# A round proposes at least so many draws, if they make no more than so many values.
_PROPOSALS = (1000, 4000)
_VALUES_IN_ROUND = 10_000_000
# Rounds go on until the draws are worth their number, or until one of these is spent.
_MOST_ROUNDS = 25
_MOST_VALUES = 30_000_000


class _Proposals(NamedTuple):
    """One round's (bottom, draws), with the log weight that each draw has still to get.

    `effective_sizes` has, by upper node, those of the steps that were resampled already.
    """

    draws: Array
    log_weights: Array
    effective_sizes: dict[int, float]


def n_proposals(n_bottom: int, count: int) -> int:
    """Return how many draws a round proposes, when `count` are wanted."""
    return max(count, int(np.clip(_VALUES_IN_ROUND / n_bottom, *_PROPOSALS)))


def buis_draws(laws: BaseLaws, columns: Columns, count: int, rng: np.random.Generator) -> Array:
    """Return (bottom, count) draws by bottom-up importance sampling.

    Source: Zambon, Azzimonti and Corani (2024).
    """
    constraints = columns.hierarchy.constraints
    tree = nested_sums(constraints, laws.is_known)

    def propose(size: int) -> _Proposals:
        draws = laws.draw(constraints.bottom, size, rng)
        effective_sizes = {}
        for node in tree.children:  # Children come first. Any other order gives a biased answer.
            leaves = tree.leaves[node]
            under = draws[leaves]
            weights = _weights(laws.log_weights(node, under.sum(axis=0)), [node], columns)
            effective_sizes[node] = _effective_size(weights)
            draws[leaves] = under[:, _resampled(weights, size, rng)]
        log_weights = np.zeros(size)
        for node in tree.crossing:
            log_weights += laws.log_weights(node, draws[tree.leaves[node]].sum(axis=0))
        return _Proposals(draws, log_weights, effective_sizes)

    advice = "Check that their forecasts are near the sums of their parts', or ask for more draws."
    if not tree.crossing:
        advice = "Use method='exact', which needs no sample, if these are counts."
    return _pooled(propose, tree.crossing, advice, columns, count, rng)


def mixed_draws(
    laws: BaseLaws, uppers: GaussianUppers, columns: Columns, count: int, rng: np.random.Generator
) -> Array:
    """Return (bottom, count) draws, weighted by the Gaussian density of their sums.

    Source: Zambon, Azzimonti, Rubattu and Corani (2024).
    """
    constraints = columns.hierarchy.constraints

    def propose(size: int) -> _Proposals:
        draws = laws.draw(constraints.bottom, size, rng)
        sums = constraints.complete(draws)[uppers.nodes]
        return _Proposals(draws, uppers.log_densities(sums), {})

    advice = "On a tree, use method='top-down'. Else use CopulaReconciler, or ask for more draws."
    return _pooled(propose, uppers.nodes.tolist(), advice, columns, count, rng)


def _pooled(
    propose: Callable[[int], _Proposals],
    weighting: list[int],
    advice: str,
    columns: Columns,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Resample `count` draws from as many rounds as it takes, holding one round at a time.

    `weighting` has the upper nodes behind the last weights, and `advice` ends a warning.
    """
    n_bottom = columns.hierarchy.n_bottom
    size = n_proposals(n_bottom, count)
    result = np.empty((n_bottom, count))
    log_total = -np.inf
    log_squares = -np.inf
    most_rounds = int(np.clip(_MOST_VALUES / (size * n_bottom), 1, _MOST_ROUNDS))
    for n_rounds in range(1, most_rounds + 1):
        draws, log_weights, steps = propose(size)
        weights = _weights(log_weights, weighting, columns)
        log_sum = log_weights.max() + np.log(weights.sum())
        log_total = np.logaddexp(log_total, log_sum)
        log_squares = np.logaddexp(log_squares, 2 * log_weights.max() + np.log(weights @ weights))
        # This round's share of all the weight so far is its chance to fill each place.
        places = np.flatnonzero(rng.random(count) < np.exp(log_sum - log_total))
        result[:, places] = draws[:, _resampled(weights, len(places), rng)]
        del draws

        effective_size = float(np.exp(2 * log_total - log_squares))
        worst_step = min(steps.values(), default=size)
        if min(effective_size, n_rounds * worst_step) >= max(count, _FEWEST_EFFECTIVE):
            break
        if effective_size * most_rounds / n_rounds < _FEWEST_EFFECTIVE / 2:
            break  # All the rounds that are left would not mend it.

    # More rounds do not mend a step that was resampled within each.
    collapsed = [node for node, step in steps.items() if step < _FEWEST_EFFECTIVE]
    if effective_size < _FEWEST_EFFECTIVE:
        collapsed += weighting
    if collapsed:
        _warn_of_collapse(collapsed, min(effective_size, worst_step), advice, columns)
    return result


def _weights(log_weights: Array, nodes: list[int], columns: Columns) -> Array:
    """Return weights whose largest is 1, or raise if the forecasts of `nodes` leave none."""
    largest = log_weights.max()
    if largest == -np.inf:
        raise InfeasibleError(
            f"The forecast of {columns.listed(nodes)} gives no chance to any sum that was drawn "
            "from its parts. Check those forecasts, or set that one to NaN.",
            kind="impossible_sum",
            subject=columns.names[nodes[0]],
        )
    return np.exp(log_weights - largest)


def _effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _resampled(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` positions in random order, each as near to its due number as can be."""
    cumulative = np.cumsum(weights)
    wanted = (np.arange(count) + rng.random()) * (cumulative[-1] / max(count, 1))
    positions = np.minimum(np.searchsorted(cumulative, wanted, "right"), len(weights) - 1)
    return rng.permutation(positions)


def _warn_of_collapse(nodes: list[int], size: float, advice: str, columns: Columns) -> None:
    message = (
        f"The sample has collapsed at {columns.listed(nodes)}: it is worth fewer than "
        f"{_FEWEST_EFFECTIVE} independent draws, so its results are rough and its intervals too "
        f"narrow. {advice}"
    )
    subject = columns.subject(np.array(nodes))
    warn(
        UnreliableWarning(
            message,
            kind="collapsed_sample",
            subject=subject,
            override="method",
            effective_size=size,
        )
    )

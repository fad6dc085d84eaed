"""Repeated MinT: each round projects the base forecasts on the tangent at the last point.

The problem is not convex, so there are two stages.

1. *Free* rounds start from the ratios' own forecasts, and let r differ from a / d until the end.
   They never divide by d, so a small denominator cannot trap them, and they mostly settle.
2. If they do not, or end above the start, a *descent* stays on the surface, and halves each step
   until the objective falls.
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array
from reconcile.linalg.limits._bounded import Unsolved
from reconcile.linalg.ratios._row import RatioRow

# These only bound the time. About ten rounds are usual.
MOST_FREE_ROUNDS = 60
MOST_DESCENTS = 60
_MOST_HALVINGS = 30

# The largest move of a step, in deviations.
_SETTLED = 1e-7
_NEARLY_SETTLED = 1e-3  # A search that ends on a larger step has stopped early.
_NEARLY_LINEAR = 0.1  # Below this, the last few steps predict the next.
_STEPS_MIXED = 6


class RatioResult(NamedTuple):
    """A (3, n) point, and a mask of the n series that were still moving when the search ended."""

    point: Array
    is_unsettled: Array


def nearest_point(row: RatioRow) -> RatioResult:
    """Return a local minimum that is no higher than a and d reconciled apart."""
    point = row.on_surface(row.start)
    if not row.is_linked.any():
        return RatioResult(row.finished(point), row.is_linked)
    try:
        point, step = _search_from(row, point)
    except Unsolved as failure:
        # If the solvers gave up on a tangent, the start is still a result. A conflict has none.
        if len(failure.nodes) or not row.holds(point):
            raise
        return RatioResult(row.finished(point), row.is_linked)
    return RatioResult(row.finished(point), np.abs(step).max(axis=0) > _NEARLY_SETTLED)


def _search_from(row: RatioRow, point: Array) -> tuple[Array, Array]:
    """Go through both stages from a point on the surface. Return the last point, and its step."""
    free_point, step = _by_free_rounds(row)
    free_point = row.on_surface(free_point)
    is_better = not row.holds(point) or row.is_no_worse(free_point, point)
    if is_better:
        point = free_point
    if not is_better or np.abs(step).max() > _SETTLED:
        return _by_descent(row, point)
    return point, step


def _by_free_rounds(row: RatioRow) -> tuple[Array, Array]:
    """Return the point that the smallest step led to, and that step in deviations."""
    point = row.start
    targets: list[Array] = []
    steps: list[Array] = []
    best_target = point
    best_step = np.full(point.shape, np.inf)
    for _ in range(MOST_FREE_ROUNDS):
        target = row.tangent_optimum(point)
        step = row.in_deviations(point, target)
        largest_move = np.abs(step).max()
        if largest_move < np.abs(best_step).max():
            best_target = target
            best_step = step
        if largest_move <= _SETTLED:
            break
        if largest_move > _NEARLY_LINEAR:
            targets.clear()
            steps.clear()
        targets = [*targets, target][-_STEPS_MIXED:]
        steps = [*steps, step.ravel()][-_STEPS_MIXED:]
        point = _mixed(targets, steps)
    return best_target, best_step


def _mixed(targets: list[Array], steps: list[Array]) -> Array:
    """Return Anderson's mix of the last targets: the one whose mix of their steps is smallest.

    Plain rounds close in by a constant share, which is small where the forecasts disagree much.
    """
    if len(targets) == 1:
        return targets[0]
    weights, *_ = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-8)
    return targets[-1] - np.tensordot(weights, np.diff(targets, axis=0), axes=1)


def _by_descent(row: RatioRow, point: Array) -> tuple[Array, Array]:
    """Go downhill from a point on the surface. Return the last point, and its step."""
    step = np.zeros(point.shape)
    for _ in range(MOST_DESCENTS):
        target = row.tangent_optimum(point)
        step = row.in_deviations(point, target)
        if np.abs(step).max() <= _SETTLED:
            return row.on_surface(target), step
        better = _towards(row, point, target)
        if better is None:
            break
        point = better
    return point, step


def _towards(row: RatioRow, point: Array, target: Array) -> Array | None:
    """Return a better point on the way to the target, or None if there is none."""
    if not row.holds(point):  # Meeting a limit may well raise the objective.
        return row.on_surface(target)
    share = 1.0
    for _ in range(_MOST_HALVINGS):
        candidate = row.on_surface(point + share * (target - point))
        if row.is_no_worse(candidate, point):
            return candidate
        share /= 2
    return None

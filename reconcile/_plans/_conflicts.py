"""Finds the cells of a plan that contradict each other, and says so."""

from collections.abc import Callable

import numpy as np

from reconcile._plans._feasibility import Misses, least_misses
from reconcile._plans._plan import Plan
from reconcile._plans._pools import Movable, pool
from reconcile._plans._programme import Programme
from reconcile.exceptions import InfeasibleError
from reconcile.linalg import ROUNDING, Array, Mask

_MOST_TRIALS = 100  # Each is a linear programme. A larger conflict may name more cells than needed.
_MOST_NAMED = 8


def has_crossed_limits(plan: Plan) -> Mask:
    """Mark the cells that no number could meet."""
    is_crossed = plan.lower > plan.upper + ROUNDING * plan.sizes
    return is_crossed | (plan.lower == np.inf) | (plan.upper == -np.inf)


def conflicting_cells(plan: Plan, movable: Movable) -> Array:
    """Return cells that cannot all hold, though any fewer of them could. With none, it is empty."""
    programme = pool(plan, movable, uses_bounds=False).programme
    misses = least_misses(programme)
    if not misses.is_missed.any():
        return np.zeros(0, dtype=np.intp)
    # Of several conflicts, keep to that of the first cell that is missed.
    blamed = np.flatnonzero(misses.is_blamed)
    branch = _with_rows(programme, blamed).branches.of_row
    suspects = blamed[branch == branch[misses.is_missed[blamed].argmax()]]
    return _fewest(programme, suspects)


def _fewest(programme: Programme, suspects: Array) -> Array:
    """Drop each run of suspects without which the rest still conflict, in ever shorter runs."""
    n_trials = 0
    length = len(suspects)
    while length > 1:
        length = (length + 1) // 2
        stop = len(suspects)
        while stop > 0 and n_trials < _MOST_TRIALS:
            start = max(stop - length, 0)
            others = np.delete(suspects, slice(start, stop))
            if least_misses(_with_rows(programme, others)).is_missed.any():
                suspects = others
            n_trials += 1
            stop = start
    return suspects


def _with_rows(programme: Programme, rows: Array) -> Programme:
    is_kept = np.zeros(len(programme.lower), dtype=bool)
    is_kept[rows] = True
    return programme.take(is_kept, abs(programme.matrix).T @ is_kept > 0)


def conflict_error(
    plan: Plan, cells: Array, movable: Movable, describe: Callable[[int], str]
) -> InfeasibleError:
    """Return the error for some conflicting cells. `describe` names a cell, and gives its value."""
    conflict = plan.take(cells)
    subject = [describe(int(cell)) for cell in cells]
    named = "; ".join(subject[:_MOST_NAMED])
    if len(cells) > _MOST_NAMED:
        named += f"; and {len(cells) - _MOST_NAMED:,} more"

    gap = np.nan
    needs_negative = False
    if not has_crossed_limits(conflict).any():
        gap = float(np.abs(_misses(conflict, movable).amounts).sum())
        unbounded = movable._replace(floors=np.full_like(movable.floors, -np.inf))
        needs_negative = not _misses(conflict, unbounded).is_missed.any()
    if len(cells) > 1:
        rule = "add up and stay at or above zero" if needs_negative else "add up"
        text = (
            f"The plan contradicts itself by {gap:,.6g}. These cannot all hold, with forecasts "
            f"that {rule}: {named}. Change one of them, or leave it blank."
        )
    else:
        cause = "needs a forecast below zero" if needs_negative else "leaves no possible figure"
        text = f"The plan cannot be met at {named}. That {cause}. Change it, or leave it blank."
    return InfeasibleError(
        text,
        kind="plan_conflict",
        subject=subject,
        override=None,
        cells=cells.tolist(),
        gap=gap,
        needs_negative=needs_negative,
    )


def _misses(plan: Plan, movable: Movable) -> Misses:
    return least_misses(pool(plan, movable, uses_bounds=False).programme)

"""From bottom forecasts and a plan to the planned forecasts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reconcile._plans._conflicts import (
    conflict_error,
    conflicting_cells,
    has_crossed_limits,
)
from reconcile._plans._feasibility import CRUMB, least_misses
from reconcile._plans._plan import Plan
from reconcile._plans._pools import (
    NONZERO,
    ZERO_WITH_PAST,
    ZERO_WITHOUT_PAST,
    Movable,
    Pools,
    pool,
)
from reconcile._plans._projection import project
from reconcile._plans._zeros import with_zeros_settled
from reconcile.exceptions import ConvergenceError, InputError
from reconcile.linalg import ROUNDING, Array, Mask


def meet_plan(
    forecasts: Array,
    plan: Plan,
    *,
    past_sizes: Array | None = None,
    may_be_negative: Mask | None = None,
    describe: Callable[[int], str] = "cell {}".format,
) -> Array:
    """Return the bottom forecasts that meet a plan, with each change shared pro rata.

    Parameters
    ----------
    forecasts : array of shape (bottom series, periods)
        Those that no cell covers may be NaN.
    plan : Plan
    past_sizes : array of shape (bottom series,), optional
        Such as each series' mean absolute value. Forecasts of zero share by these what the others
        cannot take. Those with no past size, zero or NaN, come last and share equally.
    may_be_negative : mask of shape (bottom series,), optional
        The series that go below zero, if a cell above them is negative and nothing else there is.
    describe : callable
        Names the cell at a position, for an error.

    Raises
    ------
    InfeasibleError
        Of the kind "plan_conflict". Its `cells` are the positions of those that conflict.
        They miss by the `gap`. It `needs_negative` if they could hold with forecasts below zero.

    Examples
    --------
    >>> plan = Plan.of(np.ones((1, 2)), fixed=np.array([9009.0]))
    >>> meet_plan(np.array([[10_000.0], [10.0]]), plan).ravel()
    array([9000.,    9.])
    """
    given = np.asarray(forecasts, dtype=float)
    _require_forecasts(given.ravel(), plan, describe)
    movable = _movable(np.nan_to_num(given), plan, past_sizes, may_be_negative)
    crossed = np.flatnonzero(has_crossed_limits(plan))
    if len(crossed):
        raise conflict_error(plan, crossed[:1], movable, describe)
    plan = plan._replace(lower=np.minimum(plan.lower, plan.upper))

    # Most limits never bind. Each joins the problem only once some answer has broken it.
    planned = given.flatten()
    is_enforced = np.zeros((2, len(plan.lower)), dtype=bool)
    while (is_new := plan.broken_by(planned) & ~is_enforced).any():
        is_enforced |= is_new | (plan.lower == plan.upper)
        cells = np.flatnonzero(is_enforced.any(axis=0))
        enforced = plan.with_only(is_enforced).take(cells)
        pools = pool(enforced, movable, uses_bounds=True)
        sums = _solve(pools)
        if sums is None:
            conflict = cells[conflicting_cells(enforced, movable)]
            if not len(conflict):
                raise ConvergenceError(
                    "The plan's cells contradict each other by a hair. Give its totals more "
                    "digits, or leave blank those that its other cells add up to.",
                    kind="plan",
                )
            raise conflict_error(plan, conflict, movable, describe)
        planned = pools.shared_out(sums, given.ravel())
    return planned.reshape(given.shape)


def _require_forecasts(forecasts: Array, plan: Plan, describe: Callable[[int], str]) -> None:
    is_limited = np.isfinite(plan.lower) | np.isfinite(plan.upper)
    cells = np.flatnonzero(is_limited & ~np.isfinite(plan.covers @ forecasts))
    if len(cells):
        raise InputError(
            f"The plan cannot be shared out at {describe(int(cells[0]))}, since some of its parts "
            "have no forecast. Give them one; zero will do.",
            kind="plan_without_forecast",
            cells=cells.tolist(),
        )


def _movable(
    forecasts: Array, plan: Plan, past_sizes: Array | None, may_be_negative: Mask | None
) -> Movable:
    n_series, n_periods = forecasts.shape
    # Reconciling leaves crumbs where a zero is meant, and one crumb would take a whole override.
    is_zero = np.abs(forecasts) <= CRUMB * np.abs(forecasts).max(axis=0, initial=0.0)
    centres = np.where(is_zero, 0.0, forecasts)
    if past_sizes is None:
        past_sizes = np.zeros(n_series)
    has_past = past_sizes > 0
    zero_ranks = np.where(has_past, ZERO_WITH_PAST, ZERO_WITHOUT_PAST)
    zero_weights = np.where(has_past, past_sizes, 1.0)
    ranks = np.where(is_zero, zero_ranks[:, None], NONZERO)
    weights = np.where(is_zero, zero_weights[:, None], np.abs(centres))

    has_floor = (centres >= 0).ravel()
    if may_be_negative is not None and may_be_negative.any():
        covers = abs(plan.covers)
        needs_negative = (plan.upper < 0) & (covers @ ~has_floor == 0)
        has_floor &= ~np.repeat(may_be_negative, n_periods) | (needs_negative @ covers == 0)
    floors = np.where(has_floor, 0.0, -np.inf)
    return Movable(centres.ravel(), weights.ravel(), ranks.ravel(), floors)


def _solve(pools: Pools) -> Array | None:
    """Return each pool's planned sum, or None if the plan cannot be met."""
    programme = pools.programme
    is_crossed = programme.least - programme.most > ROUNDING * np.abs(programme.most)
    if is_crossed.any():
        return None
    programme = replace(programme, most=np.maximum(programme.least, programme.most))
    programme = programme.with_parts_of_zero_held()
    held = programme.holding(pools.ranks != NONZERO, programme.start)
    misses = least_misses(held)
    if misses.is_missed.any():
        if least_misses(programme).is_missed.any():
            return None
        held = with_zeros_settled(programme, pools.ranks == ZERO_WITHOUT_PAST)
        held = with_zeros_settled(held, pools.ranks == ZERO_WITH_PAST)
        misses = least_misses(held)
    return project(misses.forgiven_in(held))

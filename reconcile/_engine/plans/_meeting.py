"""From bottom forecasts and a plan to the planned forecasts, or to the cells that conflict.

The forecasts that lie under the same cells move in proportion, so they are pooled. A budget for a
million forecasts then has one variable. The pools' arrays of forecasts are flat.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._engine.plans._plan import Plan
from reconcile._engine.plans._programme import CRUMB, Misses, Programme, least_misses
from reconcile._engine.plans._projection import project, with_zeros_settled
from reconcile.exceptions import ConvergenceError, InfeasibleError, InputError
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import ROUNDING, Array, Mask, Sparse

# The order in which forecasts give way. One moves only if those of lower ranks cannot.
NONZERO = 0
ZERO_WITH_PAST = 1
ZERO_WITHOUT_PAST = 2

_MOST_TRIALS = 100  # Each is a linear programme. A larger conflict may name more cells than needed.
_MOST_NAMED = 8


class Movable(NamedTuple):
    """How each bottom forecast may move. Each array has shape (forecasts,).

    Attributes
    ----------
    centres : array
        The forecasts, with those that are zero but for rounding as zero.
    weights : array
        Its share of a change, among those of its rank.
    ranks : int array
    floors : array
        Zero, or −inf.
    """

    centres: Array
    weights: Array
    ranks: Array
    floors: Array


class Pools(NamedTuple):
    """A `programme` with a variable for each pool of forecasts: their sum.

    Attributes
    ----------
    programme : Programme
    ranks : int array of shape (pools,)
    members, pool_of_member, shares : arrays of shape (members,)
        The forecasts under some cell, the pool of each, and its share of that.
    """

    programme: Programme
    ranks: Array
    members: Array
    pool_of_member: Array
    shares: Array

    def shared_out(self, sums: Array, forecasts: Array) -> Array:
        """Return `forecasts`, with the members of each pool that has moved sharing its new sum."""
        # A zero may have been a crumb of rounding, which the sums have not counted.
        has_moved = (sums != self.programme.centres) | (self.ranks != NONZERO)
        is_moved = has_moved[self.pool_of_member]
        planned = forecasts.copy()
        planned[self.members[is_moved]] = (sums[self.pool_of_member] * self.shares)[is_moved]
        return planned


def pool(plan: Plan, movable: Movable, *, uses_bounds: bool) -> Pools:
    """Return the programme of a plan.

    If it `uses_bounds`, a cell of one forecast is a bound on its variable, and has no row. Where
    such cells disagree, `least` exceeds `most`. A cell that has begun keeps its row, which allows
    for the rounding of what has happened.
    """
    is_bound = uses_bounds & (np.diff(plan.covers.indptr) == 1) & (plan.so_far == 0)
    columns = plan.covers.tocsc()
    members = np.flatnonzero(np.diff(columns.indptr))
    columns = columns[:, members]
    is_positive = movable.centres[members] > 0
    has_floor = movable.floors[members] == 0
    patterns = _pattern_codes(columns)
    pool_of_member = group_ids(np.array([patterns, movable.ranks[members], is_positive, has_floor]))
    firsts = first_rows(pool_of_member)
    matrix = columns[:, firsts].tocsr()

    weights = np.bincount(pool_of_member, movable.weights[members])
    centres = np.bincount(pool_of_member, movable.centres[members])
    least, most = _bounds(matrix, plan, is_bound, movable.floors[members[firsts]])
    cells = np.flatnonzero(~is_bound)
    limits = (plan.lower[cells], plan.upper[cells], plan.sizes[cells])
    programme = Programme(matrix[cells], *limits, centres, weights, least, most)
    shares = movable.weights[members] / weights[pool_of_member]
    return Pools(programme, movable.ranks[members[firsts]], members, pool_of_member, shares)


def _pattern_codes(columns: Sparse) -> Array:
    """Number the distinct columns of a CSC array, none of which is empty, by a 64-bit hash."""
    if not columns.nnz:
        return np.zeros(0, dtype=np.intp)
    entries = pd.util.hash_array(columns.data) + columns.indices.astype(np.uint64)
    hashes = np.add.reduceat(pd.util.hash_array(entries), columns.indptr[:-1])
    return pd.factorize(hashes)[0]


def _bounds(matrix: Sparse, plan: Plan, is_bound: Mask, floors: Array) -> tuple[Array, Array]:
    """Return the least and the most that each variable may be, by the cells of one forecast."""
    entries = matrix.indptr[:-1][is_bound]
    variables = matrix.indices[entries]
    ends = np.array([plan.lower[is_bound], plan.upper[is_bound]]) / matrix.data[entries]
    lower, upper = np.where(matrix.data[entries] > 0, ends, ends[::-1])
    least = floors.copy()
    most = np.full(len(floors), np.inf)
    np.maximum.at(least, variables, lower)
    np.minimum.at(most, variables, upper)
    return least, most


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
    are_crossed = has_crossed_limits(conflict).any()
    if not are_crossed:
        gap = float(np.abs(_misses(conflict, movable).amounts).sum())
        unbounded = movable._replace(floors=np.full_like(movable.floors, -np.inf))
        needs_negative = not _misses(conflict, unbounded).is_missed.any()
    if len(cells) > 1:
        rule = "add up"
        if needs_negative:
            rule = "add up and stay at or above zero"
        text = (
            f"The plan contradicts itself by {gap:,.6g}. These cannot all hold, with forecasts "
            f"that {rule}: {named}. Change one of them, or leave it blank."
        )
    else:
        cause = "leaves no possible figure"
        if needs_negative:
            cause = "needs a forecast below zero"
        elif are_crossed:
            cause = "has limits that leave no possible figure"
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

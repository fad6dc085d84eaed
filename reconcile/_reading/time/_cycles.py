"""Fixed cycles: which end dates a coarse row, and where each cycle begins.

Dates are period numbers here, and a row's "order" is how many finest periods it covers.
"""

from collections.abc import Callable
from math import lcm
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import advice, counted, setting, warn
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array

_SIDES = ("start", "end")
_CLEARLY_BETTER = 3  # Under the wrong dating, sums miss by far more than rounding does.
_MOST_COMPARED = 50  # Coarse actuals. A few show the dating, and each costs a lookup.


class Dating(NamedTuple):
    """Whether coarse rows have the date of their "start" or their "end".

    `order` and `period` are those of one coarsest row, by which a later table is recognised.
    """

    side: str
    order: int
    period: int


class SeriesActuals(NamedTuple):
    """The rows of one series that has coarse rows: their positions, and their actuals."""

    rows: Array
    values: Array


def first_periods(periods: Array, orders: Array, side: str) -> Array:
    """Return the first finest period of each row."""
    if side == "end":
        return periods - orders + 1
    return periods


def find_dating(
    periods: Array, orders: Array, seen: Dating | None, actuals: SeriesActuals | None
) -> Dating | None:
    """Find which end dates a coarse row: by what `fit` has `seen`, the actuals, or the dates."""
    is_finest = orders == 1
    if is_finest.all() or not is_finest.any():
        return seen
    coarsest_order = int(orders.max())
    coarsest_period = int(periods[orders.argmax()])
    if seen and seen.order == coarsest_order and (coarsest_period - seen.period) % seen.order == 0:
        return seen

    first = periods[is_finest].min()
    last = periods[is_finest].max()
    earliest = {}
    latest = {}
    misfits = dict.fromkeys(_SIDES, np.nan)
    for side in _SIDES:
        starts = first_periods(periods, orders, side)
        earliest[side] = starts[~is_finest].min()
        latest[side] = (starts + orders - 1)[~is_finest].max()
        if actuals is not None:
            misfits[side] = _misfit(starts[actuals.rows], orders[actuals.rows], actuals.values)
    worst_misfit = np.nanmax([0.0, *misfits.values()])
    signs: list[Callable[[str], bool]] = [  # From the strongest to the weakest.
        lambda side: _CLEARLY_BETTER * misfits[side] < worst_misfit,
        lambda side: earliest[side] >= first and latest[side] <= last,
        lambda side: earliest[side] == first,
        lambda side: seen is not None and side == seen.side,
        lambda side: latest[side] == last,
    ]
    for has_sign in signs:
        sides = [side for side in _SIDES if has_sign(side)]
        if len(sides) == 1:
            return Dating(sides[0], coarsest_order, coarsest_period)
    raise InputError(
        "The dates do not show whether a coarse row has the date of its first or of its last "
        "finest period."
        + advice(" Pass ", setting("dated_by", "start"), " or ", setting("dated_by", "end"), "."),
        kind="dating",
        override="dated_by",
    )


def place_in_cycles(
    starts: Array, orders: Array, period: int, describe: Callable[[int], str], *, is_history: bool
) -> tuple[Array, Array]:
    """Return each row's cycle, and its slot among those of its order.

    Coarse rows fix where cycles begin. As far as they do not, history ends with a whole cycle, and
    forecasts begin with one. A leading part-cycle of history is cycle −1. `describe` names a row.
    """
    if not is_history:
        _warn_of_skipped_periods(starts[orders == 1])
    distinct_orders, first_of_order = np.unique(orders, return_index=True)
    pattern_length = lcm(*distinct_orders.tolist())
    phases = np.arange(pattern_length)
    lines_up = (starts[first_of_order, None] - phases) % distinct_orders[:, None] == 0
    phase = phases[lines_up.sum(axis=0).argmax()]
    is_out_of_line = (starts - phase) % orders != 0
    if is_out_of_line.any():
        raise ValueError(
            f"The period of {describe(int(is_out_of_line.argmax()))} does not line up with those "
            "of the other rows. Date every row by its first finest period, or every row by its "
            "last."
        )
    if is_history:
        end = (starts + orders).max()
        end += (phase - end) % pattern_length
        n_whole_cycles = (end - starts.min()) // period
        begin = end - n_whole_cycles * period
    else:
        begin = starts.min() - (starts.min() - phase) % pattern_length
    cycles, within_cycle = np.divmod(starts - begin, period)
    return cycles, within_cycle // orders


def _misfit(starts: Array, orders: Array, actuals: Array) -> float:
    """Return how far one series' coarse actuals are, on average, from the sums of its finest."""
    is_finest = orders == 1
    finest = pd.Series(actuals[is_finest]).groupby(starts[is_finest]).first()
    gaps = []
    for row in np.flatnonzero(~is_finest)[:_MOST_COMPARED]:
        parts = finest.reindex(range(starts[row], starts[row] + orders[row]))
        gaps.append(abs(actuals[row] - parts.sum(skipna=False)))
    rounding = 1e-6 * finest.abs().mean()
    return float(pd.Series(gaps, dtype=float).mean() + rounding)


def _warn_of_skipped_periods(finest_periods: Array) -> None:
    n_skipped = int((np.diff(np.unique(finest_periods)) - 1).sum())
    if n_skipped:
        text = (
            f"The forecasts' dates skip {counted(n_skipped, 'finest period')}, which their "
            "sums leave room for. If none is missing, number the periods 1, 2, 3, ... instead."
        )
        warn(AssumptionWarning(text, kind="skipped_periods", override="time", count=n_skipped))

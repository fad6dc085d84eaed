"""Gaps between a table's dates: those that chance explains, and those that point to a mistake."""

import numpy as np
import pandas as pd

from reconcile._messages import shown
from reconcile._reading.time._grains import DAYS_IN_YEAR
from reconcile.exceptions import InputError
from reconcile.linalg import Array

RARE = 1e-3  # What chance gives less often than this is taken to have a cause.
_MOST_STRAYS = 3  # Dates at one end. More than that are a stretch of history, not slips.
_LEAST_OTHERS = 5  # Times as many dates as the strays, to show what is usual.
_STRAY_GAP = 10  # Times the longest gap among the other dates.
_FEWEST_EVEN_GAPS = 3  # Two gaps are alike by chance too often.
_NEAR_USUAL_GAP = 0.25  # Half months last from 13 to 17 days.
_MOST_GAPS = 0.8  # A stray or a missing date must not hide the step.


def _chance_of_run(length: int, other_runs: Array) -> float:
    """Return how likely a run of empty periods is, given those between the other filled ones.

    Periods are taken to be empty independently. One empty and one filled period are added to those
    seen, so that a record with no empty period still allows for some.
    """
    n_empty = other_runs.sum()
    share_empty = (n_empty + 1) / (n_empty + len(other_runs) + 2)
    return float(share_empty**length)


def is_unusual_run(length: int, other_runs: Array, shortest: int, chance: float = RARE) -> bool:
    """Tell whether a run of empty periods is too long for chance, and twice any other."""
    is_long = length >= max(shortest, 2 * other_runs.max(initial=0))
    return bool(is_long and _chance_of_run(length, other_runs) < chance)


def require_no_stray_date(dates: pd.Index, *, may_be_sparse: bool = False) -> None:
    """Refuse sorted, distinct dates of which the first or the last few lie far from the rest.

    A mistyped year would otherwise become years of zeros, and move the forecasts' dates. If the
    table `may_be_sparse`, it may also have just begun the next of its yearly seasons.
    """
    if not isinstance(dates, pd.DatetimeIndex):
        return
    days = dates.tz_localize(None).to_numpy().astype("datetime64[s]").astype(float) / 86_400
    n_suspects = min(_MOST_STRAYS, len(days) // (_LEAST_OTHERS + 1))
    if not n_suspects:
        return
    gaps = np.diff(days)
    inner_gaps = gaps[n_suspects:-n_suspects]
    is_far = gaps > _STRAY_GAP * inner_gaps.max()
    # A wrong year puts a date at least some months after the end. An early date does less harm,
    # and may be a true first sale, so it must lie further off than all the rest is long.
    for gap in range(len(gaps) - n_suspects, len(gaps)):
        if is_far[gap] and gaps[gap] > (DAYS_IN_YEAR if may_be_sparse else DAYS_IN_YEAR / 2):
            raise _stray_error(dates[gap + 1], dates[gap], gaps[gap], "after")
    for gap in reversed(range(n_suspects)):
        if is_far[gap] and gaps[gap] > max(DAYS_IN_YEAR, inner_gaps.sum()):
            raise _stray_error(dates[gap], dates[gap + 1], gaps[gap], "before")


def have_longer_step(positions: Array, season: int) -> bool:
    """Tell whether sorted positions on a grid keep to a longer step of their own.

    Sales that are merely rare come at uneven gaps, some of them short.
    """
    gaps = np.diff(positions)
    if len(gaps) < _FEWEST_EVEN_GAPS or np.median(gaps) < 2:
        return False
    if _keep_to_places_in_season(positions, season):
        return False
    is_usual = np.abs(gaps - np.median(gaps)) <= _NEAR_USUAL_GAP * np.median(gaps)
    chance_of_common_step = float(np.gcd.reduce(gaps)) ** -len(gaps)
    chance_of_no_short_gap = (1 - 1 / gaps.mean()) ** ((gaps.min() - 1) * len(gaps))
    is_no_chance = min(chance_of_common_step, chance_of_no_short_gap) < RARE
    return bool(is_usual.mean() >= _MOST_GAPS or is_no_chance)


def _keep_to_places_in_season(positions: Array, season: int) -> bool:
    """Tell whether the same few places recur in each season, as Mondays and Thursdays do."""
    gaps = np.diff(positions)
    n_places = len(np.unique(positions % season))
    recur = n_places <= min(len(positions), season) / 2
    return bool(recur and gaps.min() < gaps.max() < season)


def _stray_error(
    stray: pd.Timestamp, nearest: pd.Timestamp, n_days: float, side: str
) -> InputError:
    return InputError(
        f"The date {shown(stray)} lies {n_days:,.0f} days {side} the rest of the history "
        f"({shown(nearest)}). If it is mistyped, correct it or drop its rows. If it is right, add "
        "rows for the dates between: null where data is missing, or zero.",
        kind="stray_date",
        date=stray,
    )

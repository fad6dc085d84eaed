"""The rules for a closed series: one that has stopped selling, and whose forecasts stay zero.

The forecaster sees only a history, and uses `read_silences`. A table of forecasts also shows what
the models expect, and uses `has_ended` and `has_only_new_zeros`.
"""

from typing import NamedTuple

import numpy as np

from reconcile._reading.time import DAYS_IN_YEAR, Frequency, is_unusual_run
from reconcile.linalg import Array, Mask

_SHORTEST_SILENCE = 3  # Periods. One or two empty ones are as often rows that are late.
_SHORTEST_SILENCE_IN_DAYS = 7  # A shop may be shut for some days of each week.
_SEASON_SHIFT = 0.1  # Of a silence. A season does not begin and end on the same day each year.


class Silences(NamedTuple):
    """Why some series end in zeros. Each field is a mask of shape (series,).

    Those that are `too_new` had sold in every period, but in too few to tell that they stopped.
    """

    never_sold: Array
    stopped: Array
    out_of_season: Array
    too_new: Array

    @property
    def are_all_silent(self) -> bool:
        return bool((self.stopped | self.never_sold | (self.too_new & self.stopped.any())).all())

    @property
    def closed(self) -> Array:
        """Mark the series that stay zero. If that would be all, more likely the business pauses."""
        return (self.stopped | self.never_sold) & (not self.are_all_silent)


def shortest_silence(frequency: Frequency) -> int:
    """Return the fewest empty periods in a row that can count as more than a pause."""
    return max(int(frequency.periods_in(_SHORTEST_SILENCE_IN_DAYS)), _SHORTEST_SILENCE)


def read_silences(sales: Array, frequency: Frequency) -> Silences:
    """Find the series whose zeros at the end are too many for chance.

    `sales` has shape (periods, series), with NaN where a value is unknown or a series has not
    begun. Such a series has stopped, unless it was just as silent a year before.
    """
    has_sold = np.abs(sales) > 0
    never_sold: Mask = ~has_sold.any(axis=0)
    stopped = np.zeros(len(never_sold), dtype=bool)
    out_of_season = np.zeros(len(never_sold), dtype=bool)
    too_new = np.zeros(len(never_sold), dtype=bool)
    shortest = shortest_silence(frequency)
    year = round(frequency.periods_in(DAYS_IN_YEAR))
    is_silent = ~has_sold[-shortest:].any(axis=0) & ~never_sold
    for series in np.flatnonzero(is_silent).tolist():
        known_periods = has_sold[~np.isnan(sales[:, series]), series]
        selling = np.flatnonzero(known_periods)
        silence = len(known_periods) - 1 - selling[-1]
        if is_unusual_run(silence, np.diff(selling) - 1, shortest):
            out_of_season[series] = _is_out_of_season(has_sold[:, series], year)
            stopped[series] = not out_of_season[series]
        else:
            too_new[series] = silence >= shortest and (np.diff(selling) == 1).all()
    return Silences(never_sold, stopped, out_of_season, too_new)


def has_ended(last_actuals: Array) -> Array:
    """Mark the series that, if they have no forecasts, are taken to be over: no last actual."""
    return np.nan_to_num(last_actuals) == 0


def has_only_new_zeros(past_forecasts: Array, past_actuals: Array) -> bool:
    """Tell whether one series has sold, and while it did, its model never forecast a zero.

    If all its forecasts are then zero, somebody has closed it. Both arrays are in time order.
    """
    selling = np.flatnonzero(np.nan_to_num(past_actuals))
    if not len(selling) or np.isnan(past_forecasts).all():
        return False
    return not (past_forecasts[selling[0] + 1 : selling[-1] + 1] == 0).any()


def _is_out_of_season(has_sold: Array, year: int) -> bool:
    """Tell whether one series was as silent a year ago, as far as the history reaches back."""
    last_sale = int(np.flatnonzero(has_sold)[-1])
    silence = len(has_sold) - 1 - last_sale
    if not silence < year < len(has_sold):
        return False
    shift = int(_SEASON_SHIFT * silence)
    first = max(last_sale + 1 + shift - year, 0)
    stop = max(len(has_sold) - shift - year, 0)
    if first == stop or has_sold[first:stop].any():
        return False
    # If it did not sell before that silence either, it had not been launched.
    return last_sale < year or bool(has_sold[:first].any())

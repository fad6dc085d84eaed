"""A last period that is out of line with all before it: often a part of one, or in other units.

Forecasts lean most on the last period, and it is the one that nobody has checked yet.
"""

import numpy as np

from reconcile._messages import warn
from reconcile._time import shown
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array

# A period that was exported before its last third falls short by more.
_LEAST_FACTOR = 1.5
# Times the largest change before it, in logarithms. A feast day of last year then excuses this one.
_BEYOND_EARLIER_CHANGES = 1.5
_FEWEST_CHANGES = 8
_MOST_CHANGES = 400  # Over a year of days.
# Of the volume. A fault of the export moves all series, while real news seldom does.
_SHARE_THAT_MOVES = 0.75
_LEAST_FACTOR_OF_A_SERIES = 1.25


def warn_of_odd_last_period(sales: Sales, bottom: Array) -> None:
    """Check the values of the open series, of shape (periods, series), with NaN where unknown."""
    lag = sales.frequency.season
    if len(bottom) <= lag + _FEWEST_CHANGES:
        lag = 1
    sizes = np.abs(bottom[-_MOST_CHANGES - lag :])
    factors = _like_for_like(sizes[lag:], sizes[:-lag])
    earlier = factors[:-1][~np.isnan(factors[:-1])]
    if len(earlier) < _FEWEST_CHANGES or np.isnan(factors[-1]) or not earlier.all():
        return
    usual = np.median(earlier)
    largest_change = np.exp(np.abs(np.log(earlier / usual)).max())
    limit = max(_LEAST_FACTOR, largest_change**_BEYOND_EARLIER_CHANGES)
    factor = float(factors[-1] / usual)
    if 1 / limit <= factor <= limit:
        return

    last = sizes[-1]
    expected = np.where(np.isnan(last), np.nan, usual * sizes[-1 - lag])
    if factor < 1:
        has_moved = last * _LEAST_FACTOR_OF_A_SERIES < expected
        finding = f"only {factor:.0%} of what the history suggests. If it is not complete, drop it."
    else:
        has_moved = last > expected * _LEAST_FACTOR_OF_A_SERIES
        finding = f"{factor:,.1f} times what the history suggests. Check its units and its rows."
    if expected[has_moved].sum() < _SHARE_THAT_MOVES * np.nansum(expected):
        return
    date = sales.dates[-1]
    text = f"The last period, {shown(date)}, has {finding} The forecasts take it as it is."
    warn(UnreliableWarning(text, kind="odd_last_period", date=date, factor=factor))


def _like_for_like(later: Array, before: Array) -> Array:
    """Return each row's growth factor, over the series that sold before and are known later."""
    is_compared = (before > 0) & ~np.isnan(later)
    volume = before.sum(axis=1, where=is_compared)
    return later.sum(axis=1, where=is_compared) / np.where(volume > 0, volume, np.nan)

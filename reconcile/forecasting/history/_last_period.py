"""The end of a history that is out of line: a part of a period, other units, or zeros to come.

Forecasts lean most on the last period, and it is the one that nobody has checked yet.
"""

import numpy as np

from reconcile._messages import warn
from reconcile._time import shown
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Mask

# A period that was exported before its last third falls short by more.
_LEAST_FACTOR = 1.5
# Times the largest change before it, in logarithms. A feast day of last year then excuses this one.
_BEYOND_EARLIER_CHANGES = 1.5
# Times the change that nine in ten stay under. For Gaussian changes that is 4 deviations.
_BEYOND_COMMON_CHANGES = 2.5
_COMMON_SHARE = 0.9
_DAYS_IN_YEAR = 365.25
_SAME_TIME_OF_YEAR = 0.02  # Of a year. Many feast days move by up to a week.
_FEWEST_CHANGES = 8
_MOST_CHANGES = 400  # Over a year of days.
# Of the volume. A fault of the export moves all series, while real news seldom does.
_SHARE_THAT_MOVES = 0.75
_LEAST_FACTOR_OF_A_SERIES = 1.25


def warn_of_odd_end(sales: Sales, values: Array, is_closed: Mask, *, is_paused: bool) -> None:
    """Check the bottom `values`, of shape (periods, series), with NaN where unknown.

    If the history `is_paused`, its last zeros have had their warning.
    """
    n_empty = _unusual_empty_end(values)
    if not n_empty:
        _warn_of_odd_last_period(
            sales, values[-_MOST_CHANGES - sales.frequency.season :, ~is_closed]
        )
    elif not is_paused:
        date = sales.dates[-n_empty]
        finding = f"The last period, {shown(date)}, has"
        if n_empty > 1:
            finding = f"The last periods, from {shown(date)} on, have"
        text = (
            f"{finding} only zeros, in every series. The forecasts take those for real sales. If "
            "they only hold the place of sales to come, clear them or drop them."
        )
        warn(UnreliableWarning(text, kind="odd_last_period", date=date, factor=0.0))


def _unusual_empty_end(values: Array) -> int:
    """Count the last periods in which nothing sold, if that is over twice any earlier such run."""
    with_sales = np.flatnonzero(((values > 0) | (values < 0)).any(axis=1))
    if len(with_sales) <= _FEWEST_CHANGES or not (values[-1] == 0).any():
        return 0
    n_empty = len(values) - 1 - int(with_sales[-1])
    return n_empty if n_empty > 2 * (np.diff(with_sales).max() - 1) else 0


def _warn_of_odd_last_period(sales: Sales, bottom: Array) -> None:
    """Compare the last period of the open series with those before it."""
    lag = sales.frequency.season
    if len(bottom) <= lag + _FEWEST_CHANGES:
        lag = 1
    sizes = np.abs(bottom[-_MOST_CHANGES - lag :])
    factors = _like_for_like(sizes[lag:], sizes[:-lag])
    earlier = factors[:-1][~np.isnan(factors[:-1])]
    if len(earlier) < _FEWEST_CHANGES or np.isnan(factors[-1]) or not earlier.all():
        return
    usual = np.median(earlier)
    year = round(sales.frequency.periods_in(_DAYS_IN_YEAR))
    limit = _largest_ordinary_factor(factors[:-1] / usual, year)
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


def _largest_ordinary_factor(factors: Array, year: int) -> float:
    """Return how far off the next of some growth `factors` may be. A `year` has so many periods.

    A rare change excuses only the next period, as in a steep fall, and one at the same time of the
    next year, as for a feast day.
    """
    changes = np.abs(np.log(factors))
    periods_ago = np.arange(len(changes), 0, -1)
    is_anniversary = np.abs(periods_ago - year) <= _SAME_TIME_OF_YEAR * year
    comparable = np.fmax.reduce(changes[is_anniversary | (periods_ago == 1)], initial=0.0)
    common = _BEYOND_COMMON_CHANGES * np.nanquantile(changes, _COMMON_SHARE)
    excused = max(common, _BEYOND_EARLIER_CHANGES * comparable)
    limit = min(excused, _BEYOND_EARLIER_CHANGES * np.nanmax(changes))
    return max(_LEAST_FACTOR, float(np.exp(limit)))


def _like_for_like(later: Array, before: Array) -> Array:
    """Return each row's growth factor, over the series that sold before and are known later."""
    is_compared = (before > 0) & ~np.isnan(later)
    volume = before.sum(axis=1, where=is_compared)
    return later.sum(axis=1, where=is_compared) / np.where(volume > 0, volume, np.nan)

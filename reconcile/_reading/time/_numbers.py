"""Whole numbers that stand for dates: 20240131, 202401, 2024, or a spreadsheet's 45292."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._reading.time._months import have_same_place_in_month
from reconcile._reading.time._spellings import SERIAL_DAY_ZERO, USUAL_YEARS

_SERIALS = range(20_000, 80_000)  # The days of 1954 to 2119.
_MOST_WEEKS = 53
_LAST_DAY_AND_MONTH = 3112
_FEWEST_MONTHLY_SERIALS = 3  # Two period numbers are a month apart by chance too often.


def as_timestamps(dates: pd.Index, *, must_be_dates: bool = False) -> pd.Index:
    """Read numbers as dates where they plainly are, and return anything else as it is.

    With `must_be_dates`, the caller needs a calendar, so those that could also be period numbers
    are read as dates too: 202401, 2024, and day numbers at any step.
    """
    if dates.dtype.kind not in "iuf" or (np.asarray(dates) % 1).any():
        return dates
    numbers = dates.astype(np.int64)
    if are_monthly_serials(numbers) or (must_be_dates and _all_in(numbers, _SERIALS)):
        return _from_serials(numbers)
    digits_after_year = {"%Y%m%d": 4}
    if must_be_dates:
        digits_after_year |= {"%Y%m": 2, "%Y": 0}
    for spelling, n_digits in digits_after_year.items():
        if _all_in(numbers // 10**n_digits, USUAL_YEARS):
            with suppress(ValueError):
                return pd.to_datetime(numbers.astype(str), format=spelling)
    return dates


def are_monthly_serials(numbers: pd.Index) -> bool:
    """Tell whether whole numbers are a spreadsheet's day numbers, a month or more apart."""
    if numbers.nunique() < _FEWEST_MONTHLY_SERIALS or not _all_in(numbers, _SERIALS):
        return False
    return have_same_place_in_month(_from_serials(numbers))


def count_within_years(numbers: pd.Index, most_in_a_year: int) -> bool:
    """Tell whether numbers are a year and then two digits from 01 on, as in 202401."""
    years, periods = np.divmod(np.asarray(numbers, dtype=np.int64), 100)
    return _all_in(years, USUAL_YEARS) and _all_in(periods, range(1, most_in_a_year + 1))


def restart_each_year(numbers: pd.Index) -> bool:
    """Tell whether numbers are a year and then a week, a month or a quarter: 202452, or 20244."""
    years, quarters = np.divmod(np.asarray(numbers, dtype=np.int64), 10)
    are_quarters = _all_in(years, USUAL_YEARS) and _all_in(quarters, range(1, 5))
    return count_within_years(numbers, _MOST_WEEKS) or (are_quarters and np.ptp(years) > 0)


def end_in_years(numbers: pd.Index) -> bool:
    """Tell whether numbers are a month or a day and then one of several years: 122024."""
    parts, years = np.divmod(np.asarray(numbers), 10_000)
    has_parts = len(set(parts)) > 2 and _all_in(parts, range(1, _LAST_DAY_AND_MONTH + 1))
    is_year_first = isinstance(as_timestamps(numbers), pd.DatetimeIndex)
    return has_parts and _all_in(years, USUAL_YEARS) and not is_year_first


def as_numbers(dates: pd.DatetimeIndex, example: float) -> pd.Index:
    """Write dates as whole numbers of the same form as `example`."""
    if int(example) in USUAL_YEARS:
        return dates.year.astype(np.int64)
    if int(example) in _SERIALS:
        return (dates - SERIAL_DAY_ZERO).days
    spelling = "%Y%m" if example < 10**6 else "%Y%m%d"
    return dates.strftime(spelling).astype(np.int64)


def _from_serials(numbers: pd.Index) -> pd.DatetimeIndex:
    return pd.to_datetime(numbers, unit="D", origin=SERIAL_DAY_ZERO)


def _all_in(numbers: pd.Index, allowed: range) -> bool:
    return bool(numbers.min() >= allowed.start and numbers.max() < allowed.stop)

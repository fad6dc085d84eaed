"""Which day of its month dates a monthly row: the first, the 30th, the last working day."""

import pandas as pd
from pandas.tseries import offsets

_DAYS_OF_EVERY_MONTH = 28


def month_step(dates: pd.DatetimeIndex, n_months: int) -> offsets.BaseOffset | None:
    """Return the offset that goes `n_months` on, to the same place in the month as all `dates`.

    This is None if they have no such place in common.
    """
    if dates.is_month_end.all():
        return offsets.MonthEnd(n_months)
    day = int(dates.day.max())
    is_that_day = (dates.day == day) | dates.is_month_end
    if is_that_day.all():
        if day <= _DAYS_OF_EVERY_MONTH:
            return pd.DateOffset(months=n_months)
        return pd.DateOffset(months=n_months, day=day)  # Back to the 30th after February.
    for working_day in (offsets.BMonthEnd(n_months), offsets.BMonthBegin(n_months)):
        if _are_all_on(working_day, dates):
            return working_day
    return None


def have_same_place_in_month(dates: pd.DatetimeIndex) -> bool:
    """Tell whether dates are whole months apart."""
    return month_step(dates, 1) is not None


def to_month_edges(days: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Move days that stand for a month's first or last day onto it, and leave any others.

    Those are its first or last working days, and the 29th or 30th of every month.
    """
    if _are_all_on(offsets.BMonthBegin(), days):
        return days - pd.to_timedelta(days.day - 1, "D")
    are_late = have_same_place_in_month(days) and days.day.max() > _DAYS_OF_EVERY_MONTH
    if are_late or _are_all_on(offsets.BMonthEnd(), days):
        return days + offsets.MonthEnd(0)
    return days


def _are_all_on(offset: offsets.BaseOffset, dates: pd.DatetimeIndex) -> bool:
    return all(offset.is_on_offset(date) for date in dates)

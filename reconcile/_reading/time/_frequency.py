"""The even grid of dates on which a history is forecast, from `freq` or from the dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from reconcile._messages import advice, counted, require_count, setting, shown
from reconcile._reading.time._cadence import Cadence
from reconcile._reading.time._gaps import have_longer_step, require_no_stray_date
from reconcile._reading.time._grains import DAYS_IN_YEAR, Grain
from reconcile._reading.time._months import month_step
from reconcile._reading.time._numbers import as_timestamps, count_within_years, restart_each_year
from reconcile._reading.time._zones import DAY, local_range
from reconcile.exceptions import InputError
from reconcile.linalg import Array, require_memory

_POLARS_INTERVAL = re.compile(r"(\d+)(mo|[mdwqy])")
_ALIAS_OF_POLARS_UNIT = {"m": "min", "d": "D", "mo": "MS", "q": "QS", "y": "YS"}
_ALIAS_OF_GRAIN = {"1D": "D", "1B": "B", "month": "MS", "quarter": "QS", "year": "YS"}
_LAST_YEAR = pd.Timestamp.max.year - 1  # pandas counts nanoseconds no further.
_CHECK_FREQ = " Check " + setting("freq") + "."
_ABSENT_ZERO = setting("absent", "zero")


class Frequency(NamedTuple):
    """The period of a history. `Frequency.read` makes it from the user's `freq`.

    Attributes
    ----------
    grain : Grain or None
        The kind of period. Period numbers have none.
    step : pandas offset or int
        What leads from one date to the next.
    """

    grain: Grain | None
    step: offsets.BaseOffset | int

    @staticmethod
    def read(freq: str | int, dates: pd.Index) -> "Frequency":
        """Read `freq` for sorted, distinct dates, which show on which day a month is dated."""
        are_dates = isinstance(dates, pd.DatetimeIndex)
        if isinstance(freq, str) != are_dates or dates.dtype.kind in "OU":
            fault = setting("freq", freq) + f" does not suit dates such as {shown(dates[0])!r}."
            rule = " Dates take an alias such as 'D' or 'MS', and period numbers take 1."
            raise InputError(fault + _CHECK_FREQ + rule, kind="unsuited_freq", override="freq")
        if not isinstance(freq, str):
            _require_countable(freq, dates)
            return Frequency(None, require_count("freq", freq))
        grain = _grain_of_freq(freq)
        if grain.is_weekly_alias:  # "W" is any week, whichever day dates it.
            return Frequency(grain, to_offset(f"{grain.length.days}D"))
        if grain.months and not all(grain.alias.is_on_offset(date) for date in dates):
            return Frequency(grain, month_step(dates, grain.months) or _first_step(grain, dates))
        return Frequency(grain, grain.alias)

    @property
    def season(self) -> int:
        """The usual number of periods after which a pattern repeats."""
        return 1 if self.grain is None else self.grain.season

    def periods_in(self, n_days: float) -> float:
        """Return how many periods some days hold, which for period numbers is unknown: 0."""
        if self.grain is None:
            return 0.0
        if self.grain.is_working_days and n_days > 7:
            n_days *= 5 / 7
        return float(n_days * DAY / self.grain.length)

    def dates_from(self, first: pd.Timestamp | int, count: int) -> pd.Index:
        """Return `count` dates in a row."""
        if self.grain is None:
            return pd.Index(first + self.step * np.arange(count))
        assert isinstance(first, pd.Timestamp)
        last_year = first.year + count / self.periods_in(DAYS_IN_YEAR)
        if last_year > _LAST_YEAR:
            raise InputError(
                f"{counted(count, 'period')} from {shown(first)} reach the year {last_year:.0f}, "
                f"and dates end in {_LAST_YEAR}.",
                kind="beyond_last_date",
                last_year=int(last_year),
            )
        return local_range(first, self.step, count)


def history_dates(
    given: pd.Index, freq: str | int, *, may_be_sparse: bool
) -> tuple[pd.Index, Frequency]:
    """Return every date from the first of `given` to the last, and the frequency.

    This refuses dates that are mistyped, lie between two periods, or have a longer step than
    `freq`. If the table `may_be_sparse`, the user has said what the dates between are.
    """
    require_no_stray_date(given, may_be_sparse=may_be_sparse)
    frequency = Frequency.read(freq, given)
    period = frequency.step if frequency.grain is None else frequency.grain.length
    span = given[-1] - given[0]
    what = f"The dates from {given[0]} to {given[-1]}"
    require_memory(8 * (span / period), what, "Check them, and their step.")
    dates = frequency.dates_from(given[0], int(span // period) + 2)
    dates = dates[dates <= given[-1]]
    positions = dates.get_indexer(given)
    if (positions < 0).any():
        stray = given[positions.argmin()]
        fault = f"{shown(stray)} is not a whole number of " + setting("freq", freq)
        text = fault + " after the first date." + _CHECK_FREQ + _advice_on_stray_time(given)
        raise InputError(text, kind="between_periods", override="freq", date=stray)
    if not may_be_sparse and have_longer_step(positions, frequency.season):
        fault = f"The table has a date {_spacing(given, positions)}, but " + setting("freq", freq)
        if_zero = advice(" If nothing was sold on the dates between, pass ", _ABSENT_ZERO, ".")
        raise InputError(fault + "." + _CHECK_FREQ + if_zero, kind="longer_step", override="freq")
    return dates, frequency


def infer_freq(dates: pd.Index, *, may_be_sparse: bool) -> str | int:
    """Return the `freq` that sorted, distinct dates show, or raise if they have no steady step."""
    if dates.dtype.kind == "i" and count_within_years(dates, 12):
        dates = as_timestamps(dates, must_be_dates=True)
    if dates.dtype.kind not in "iM":
        raise ValueError(
            f"The periods are labels, such as {dates[0]!r}, so the next ones are unknown. Use "
            "dates or period numbers."
        )
    if len(dates) < 2:
        raise ValueError("The history has one date. Pass more.")
    require_no_stray_date(dates, may_be_sparse=may_be_sparse)
    freq = _alias_of(dates)
    try:
        history_dates(dates, freq, may_be_sparse=may_be_sparse)
    except InputError as error:
        if error.override != "freq":
            raise
        examples = ", ".join(shown(date) for date in dates[:4])
        text = (
            f"The dates have no steady step: {examples} and so on. Sum the rows by week or by "
            "month, or number the periods 1, 2, 3."
        )
        if_days = " If they are days, and nothing was sold on those between, pass "
        text += advice(if_days, _ABSENT_ZERO, ".")
        raise InputError(text, kind="no_steady_step", override="freq") from None
    return freq


def _alias_of(dates: pd.Index) -> str | int:
    if not isinstance(dates, pd.DatetimeIndex):
        return int(np.gcd.reduce(np.diff(dates)))
    label = Cadence.of(dates).grain.label
    alias = _ALIAS_OF_GRAIN.get(label, label)
    if alias not in ("MS", "QS", "YS"):
        return alias
    if dates.is_month_end.all():
        alias = alias.replace("S", "E")
    if alias.startswith("M"):
        return alias
    return f"{alias}-{dates[0].month_name()[:3].upper()}"


def _grain_of_freq(freq: str) -> Grain:
    alias = freq
    interval = _POLARS_INTERVAL.fullmatch(freq)
    if interval and interval[2] == "w":
        alias = f"{7 * int(interval[1])}D"
    elif interval:
        alias = interval[1] + _ALIAS_OF_POLARS_UNIT[interval[2]]
    try:
        return Grain.of(alias)
    except ValueError:
        fault = (
            " is not a period that we can step by. Use a pandas alias of a fixed length or of "
            "months, such as 'h', 'D', 'B', 'W' or 'MS'. For business hours or a calendar of your "
            "own, use 'h' or 'D', where a date with no row is zero; or number the periods, and "
            "pass "
        )
        raise ValueError(setting("freq", freq) + fault + setting("freq", 1) + ".") from None


def _first_step(grain: Grain, dates: pd.DatetimeIndex) -> offsets.BaseOffset:
    """Step as the first date suggests, so that the error names a later one that is out of line."""
    if grain.alias.is_on_offset(dates[0]):
        return grain.alias
    return pd.DateOffset(months=grain.months)


def _require_countable(freq: int, numbers: pd.Index) -> None:
    """Refuse numbers that stand for dates, and so do not go up evenly."""
    if restart_each_year(numbers):
        fault = f"Periods such as {numbers[0]} start again each year, so " + setting("freq", freq)
        remedy = "For months pass " + setting("freq", "MS") + "; give weeks and quarters as dates."
        raise ValueError(fault + " does not lead from one to the next. " + remedy)


def _spacing(given: pd.Index, positions: Array) -> str:
    """Say how far apart dates are, as in "for each month" or "about every 15 periods"."""
    if isinstance(given, pd.DatetimeIndex):
        grain = Cadence.of(given).grain
        is_plain = grain.months or grain.word == "week"
        if is_plain and np.diff(positions).min() > 1:
            return f"for each {grain.word}"
    return f"only about every {np.median(np.diff(positions)):,.0f} periods"


def _advice_on_stray_time(dates: pd.Index) -> str:
    if isinstance(dates, pd.DatetimeIndex) and dates.hour.nunique() == 2:
        return " If these are local days, convert the dates to their own zone, with tz_convert."
    return " If the rows are single sales, first sum them by series and period."

"""The step between dates: as they show it or as `freq` gives it, and gaps that speak against it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from reconcile._messages import advice, counted, require_count, setting, shown
from reconcile._reading.time._grains import DAYS_IN_YEAR, Grain, month_step
from reconcile._reading.time._spellings import as_timestamps, count_within_years, restart_each_year
from reconcile._reading.time._zones import DAY, local_days, local_range, may_be_early
from reconcile.exceptions import InputError
from reconcile.linalg import Array, require_memory

_SHORTEST_MONTH = 26  # Days between the first, or the last, working days of two months.
_CLOCK_CHANGE = pd.Timedelta(hours=1)
_NUMBER_UNITS = ("number", "yyyymm")
_WORD_FOR_MONTHS = {1: "month", 3: "quarter", 12: "year"}

RARE = 1e-3  # What chance gives less often than this is taken to have a cause.
_MOST_STRAYS = 3  # Dates at one end. More than that are a stretch of history, not slips.
_LEAST_OTHERS = 5  # Times as many dates as the strays, to show what is usual.
_STRAY_GAP = 10  # Times the longest gap among the other dates.
_FEWEST_EVEN_GAPS = 3  # Two gaps are alike by chance too often.
_NEAR_USUAL_GAP = 0.25  # Half months last from 13 to 17 days.
_MOST_GAPS = 0.8  # A stray or a missing date must not hide the step.

_POLARS_INTERVAL = re.compile(r"(\d+)(mo|[mdwqy])")
_ALIAS_OF_POLARS_UNIT = {"m": "min", "d": "D", "mo": "MS", "q": "QS", "y": "YS"}
_ALIAS_OF_GRAIN = {"1D": "D", "1B": "B", "month": "MS", "quarter": "QS", "year": "YS"}
_LAST_YEAR = pd.Timestamp.max.year - 1  # pandas counts nanoseconds no further.
_CHECK_FREQ = " Check " + setting("freq") + "."
_ABSENT_ZERO = setting("absent", "zero")


class Cadence(NamedTuple):
    """The finest period of a table, which is `step` times a `unit`.

    The unit is "month", "weekday", "day" or "nanosecond" for dates, and "yyyymm" or "number" for
    whole numbers. A "tick" counts units from a fixed moment.
    """

    unit: str
    step: int

    @staticmethod
    def of(dates: pd.Index) -> "Cadence":
        """Return the longest step that reaches all of two or more sorted, distinct dates."""
        unit = _unit_of(as_timestamps(dates))
        ticks = Cadence(unit, 1).ticks(dates)
        return Cadence(unit, int(np.gcd.reduce(np.diff(ticks))))

    @property
    def grain(self) -> Grain:
        """The kind of period that one step is. Whole numbers have none."""
        if self.unit == "month":
            return Grain.of(_WORD_FOR_MONTHS.get(self.step, f"{self.step}MS"))
        if self.unit == "day":
            return Grain.of(f"{self.step}D")
        if self.unit == "weekday":
            return Grain.of(f"{self.step}B")
        return Grain.of(to_offset(pd.Timedelta(self.step)).freqstr)

    def ticks(self, dates: pd.Index) -> Array:
        """Return each date as a whole number of units."""
        if self.unit in _NUMBER_UNITS:
            return self._ticks_of_numbers(dates)
        dates = as_timestamps(dates, must_be_dates=True)
        if not isinstance(dates, pd.DatetimeIndex):
            raise _other_kind_error(dates)
        if self.unit == "nanosecond":
            return dates.as_unit("ns").asi8
        days = local_days(dates)
        if self.unit == "month":
            return np.asarray(12 * days.year + days.month, dtype=np.int64)
        whole_days = days.to_numpy().astype("datetime64[D]")
        if self.unit == "weekday":
            return np.busday_count("1970-01-01", whole_days)
        return whole_days.astype(np.int64)

    def period_numbers(self, dates: pd.Index) -> Array:
        """Return each date as a count of finest periods, or raise if one lies between two."""
        ticks = self.ticks(dates)
        numbers, remainders = np.divmod(ticks - ticks[0] % self.step, self.step)
        if remainders.any():
            raise ValueError(
                f"The dates {dates[0]} and {dates[np.argmax(remainders != 0)]} are not a "
                "whole number of finest periods apart. Date each row by one of the periods that "
                "it covers."
            )
        return numbers

    def fill(self, dates: pd.Index) -> pd.Index:
        """Return every date from the first of these to the last."""
        ticks = self.ticks(dates)
        count = (ticks[-1] - ticks[0]) // self.step + 1
        what = f"Filling {count:,} dates from {dates[0]} to {dates[-1]}"
        require_memory(4 * count, what, "Check the dates.")
        if self.unit == "number":
            return pd.Index(dates[0] + self.step * np.arange(count))
        dates = as_timestamps(dates, must_be_dates=True)
        return local_range(dates[0], self.offset(dates), count)

    def offset(self, dates: pd.DatetimeIndex) -> offsets.BaseOffset | pd.Timedelta:
        """Return what leads from each of these dates to the next."""
        if self.unit == "nanosecond":
            return pd.Timedelta(self.step)
        if self.unit == "day":
            return pd.DateOffset(days=self.step)
        if self.unit == "weekday":
            return offsets.BDay(self.step)
        return month_step(dates, self.step) or pd.DateOffset(months=self.step)

    def require_steady_clock(self, dates: pd.Index, period: int, remedy: str) -> None:
        """Refuse cycles of `period` steps that make whole days, where a day has 23 or 25 hours."""
        if self.unit != "nanosecond" or self.step * period % DAY.value or dates.tz is None:
            return
        utc_offsets = dates.tz_localize(None).as_unit("ns").asi8 - dates.as_unit("ns").asi8
        changes = np.flatnonzero(np.diff(utc_offsets))
        if len(changes):
            raise ValueError(
                f"The clock changes on {dates[changes[0] + 1].date()}, so local days are not all "
                "equally long. Convert the dates to a zone with no clock change"
                + advice("; or ", remedy)
                + "."
            )

    def _ticks_of_numbers(self, dates: pd.Index) -> Array:
        if dates.dtype.kind not in "iuf":
            raise _other_kind_error(dates)
        numbers = np.asarray(dates, dtype=np.int64)
        if self.unit == "yyyymm":
            return numbers // 100 * 12 + numbers % 100
        return numbers


def _other_kind_error(dates: pd.Index) -> ValueError:
    return ValueError(f"The date {dates[0]!r} is not of the kind that fit saw. Convert the column.")


def _unit_of(dates: pd.Index) -> str:
    if not isinstance(dates, pd.DatetimeIndex):
        if dates.dtype.kind not in "iuf" or (np.asarray(dates) % 1).any():
            raise ValueError(f"Finding the cycles takes dates or whole numbers, not {dates[0]!r}.")
        return "yyyymm" if count_within_years(dates, 12) else "number"
    days = _as_whole_days(dates.tz_localize(None))
    if days is None:
        return "nanosecond"
    gaps = np.asarray((days[1:] - days[:-1]).days)
    # Every fourth week falls in a month of its own for a while, but on ever other days of it.
    wanders_through_month = days.day.nunique() > 1 and not days.is_month_end.all()
    is_by_weeks = wanders_through_month and not (gaps % 7).any()
    if gaps.min() >= _SHORTEST_MONTH and days.to_period("M").is_unique and not is_by_weeks:
        return "month"
    weekdays = set(days.day_of_week)
    if weekdays == {0, 1, 2, 3, 4} and gaps.max() > 1:
        return "weekday"
    return "day"


def _as_whole_days(wall: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Return the days that wall times stand for, or None if they are times within days."""
    if (wall - wall.normalize()).nunique() == 1:
        return wall
    # Local days that are stored as UTC move by an hour when the clock changes.
    days = local_days(wall)
    times_of_day = wall - days
    if times_of_day.max() - times_of_day.min() > _CLOCK_CHANGE or not days.is_unique:
        return None
    return local_days(wall, are_early=may_be_early(wall))


def _chance_of_run(length: int, other_runs: Array) -> float:
    """Return how likely a run of empty periods is, given those between the other filled ones.

    Periods are taken to be empty independently. One empty and one filled period are added to those
    seen, so that a record with no empty period still allows for some.
    """
    n_empty = other_runs.sum()
    share_empty = (n_empty + 1) / (n_empty + len(other_runs) + 2)
    return float(share_empty**length)


def is_unusual_run(length: int, other_runs: Array, shortest: int) -> bool:
    """Tell whether a run of empty periods is too long for chance, and twice any other."""
    is_long = length >= max(shortest, 2 * other_runs.max(initial=0))
    return bool(is_long and _chance_of_run(length, other_runs) < RARE)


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

"""Kinds of period, by word or by pandas' alias, and the local time that each covers."""

import datetime
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from reconcile._messages import listed, suggestion
from reconcile.linalg import Array

DAY = pd.Timedelta(days=1)
_WORDS = {"hour": "h", "day": "D", "week": "7D", "month": "MS", "quarter": "QS", "year": "YS"}
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_OLD_ALIASES = {
    "H": "h",
    "T": "min",
    "S": "s",
    "M": "ME",
    "Q": "QE",
    "Y": "YE",
    "A": "YE",
    "AS": "YS",
    "BM": "BME",
    "BQ": "BQE",
}
_ALIAS = re.compile(r"\d*(h|min|s|ms|[A-Z]+(-[A-Z]{3})?)")
_DAYS_IN_MONTH = 30.44
EARLIEST_EVENING = 10  # No zone is more than 14 hours ahead of UTC.


def grain_label(text: str) -> str:
    text = text.strip()
    return text.lower() if text.lower() in _WORDS else text


class Grain(NamedTuple):
    """A period lasts `months`, or else `length`. `alias` says where it lies."""

    label: str
    alias: offsets.BaseOffset
    months: int
    length: pd.Timedelta

    @staticmethod
    def of(label: str) -> "Grain":
        label = grain_label(label)
        spelt = re.sub(
            r"^(\d*)([A-Z]+)",
            lambda m: m[1] + _OLD_ALIASES.get(m[2], m[2]),
            _WORDS.get(label, label),
        )
        with suppress(ValueError):
            alias = to_offset(spelt if _ALIAS.fullmatch(spelt) else "?")
            if alias.n > 0 and (match := re.match("B?([MQY])[SE]", alias.rule_code)):
                months = alias.n * _MONTHS[match[1]]
                return Grain(label, alias, months, DAY * _DAYS_IN_MONTH * months)
            if alias.n > 0 and (days := {"D": 1, "B": 1, "W": 7}.get(alias.rule_code[0])):
                return Grain(label, alias, 0, DAY * days * alias.n)
            if alias.n > 0:
                return Grain(label, alias, 0, pd.Timedelta(alias.nanos))
        raise ValueError(
            f"{label!r} is not a grain.{suggestion(label, _WORDS)} Use {listed(_WORDS)}, or a "
            "pandas alias such as '15min' or 'W-SUN'. For your own calendar, name a column of "
            "last days in end=."
        )

    @property
    def is_subdaily(self) -> bool:
        return bool(self.length < DAY)

    @property
    def is_anchored(self) -> bool:
        """Whether its alias, rather than its date, says where a period lies."""
        return self.label not in _WORDS and (self.months > 0 or self.alias.rule_code[0] == "W")

    @property
    def is_dated_by_end(self) -> bool:
        return self.is_anchored and re.match("B?[MQY]S", self.alias.rule_code) is None

    @property
    def step(self) -> pd.DateOffset | pd.Timedelta:
        return pd.DateOffset(months=self.months) if self.months else self.length

    def around(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the first day of the whole period that holds each local day."""
        if self.label == "week":
            return days - DAY * days.day_of_week
        if not self.months and not self.is_anchored:
            return days
        alias = to_offset(self.alias.rule_code.removeprefix("B"))
        if not self.is_dated_by_end:
            return pd.DatetimeIndex([alias.rollback(day) for day in days])
        return pd.DatetimeIndex([alias.rollforward(day) for day in days]) + DAY - self.step


def local_days(dates: pd.DatetimeIndex, *, are_early: bool = False) -> pd.DatetimeIndex:
    """Return the days that timestamps stand for, though a clock change may shift them by an hour.

    Local midnights that are stored as UTC are the evening before east of Greenwich: `are_early`.
    """
    wall = dates.tz_localize(None)
    clock = wall - wall.normalize()
    if not clock.max():
        return wall
    return (wall - clock[0]).round("D") + DAY * int(are_early)


def look_early(dates: pd.DatetimeIndex) -> bool:
    """Guess `are_early` from a clock that jumps with the seasons, or is late in UTC's day."""
    first = dates[0]
    if first.hour < EARLIEST_EVENING or first.minute == 59:
        return False
    return dates.hour.nunique() > 1 or (first.hour > 12 and str(dates.tz) == "UTC")


def instants(wall: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> Array:
    """Return nanoseconds since 1970."""
    return np.array(localized(wall, zone).as_unit("ns").asi8)


def local_range(
    first: pd.Timestamp, step: offsets.BaseOffset | pd.Timedelta, count: int
) -> pd.DatetimeIndex:
    """Like `pd.date_range`, which fails in zones where the clock changes at midnight."""
    is_elapsed = isinstance(step, pd.Timedelta | offsets.Tick) and not isinstance(step, offsets.Day)
    if is_elapsed or first.tz is None:
        return pd.date_range(first, periods=count, freq=step)
    wall = first.tz_localize(None)
    if localized(pd.DatetimeIndex([wall.normalize()]), first.tz)[0] == first:
        wall = wall.normalize()
    return localized(pd.date_range(wall, periods=count, freq=step), first.tz)


def localized(wall: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """A time that the clock repeats is its first occurrence, and one that it skips the next."""
    if zone is None:
        return wall
    is_first = np.ones(len(wall), dtype=bool)
    return wall.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")

"""Kinds of calendar period, named by a word or a pandas alias, and which day dates a month."""

import re
from functools import lru_cache
from typing import NamedTuple

import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from reconcile._messages import advice, listed, setting, suggestion
from reconcile._reading.time._zones import DAY

DAYS_IN_YEAR = 365.25
WEEKS_IN_YEAR = 52
_ALIAS_OF_WORD = {
    "hour": "h",
    "day": "D",
    "week": "7D",
    "month": "MS",
    "quarter": "QS",
    "year": "YS",
}
# pandas has renamed these, and warns of the old names or refuses them.
_NEW_ALIASES = {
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
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}
_DAYS_IN = {"D": 1, "B": 1, "W": 7}
_MEAN_MONTH = 30.44 * DAY
_WORKING_WEEK = 5
_SEASON_OF_DAYS = {1: 7, 7: WEEKS_IN_YEAR}  # Days repeat in a week, and weeks in a year.

_DAYS_OF_EVERY_MONTH = 28


def grain_label(text: str) -> str:
    """Spell a grain as we store it. Words ignore letter case, and aliases do not."""
    text = text.strip()
    if text.lower() in _ALIAS_OF_WORD:
        return text.lower()
    return text


class Grain(NamedTuple):
    """A kind of period. `Grain.of` makes one from its label.

    Attributes
    ----------
    label : str
    alias : pandas offset
        It says where a period lies, if the grain `is_anchored`.
    months : int
        How many months a period lasts, or 0 if it has a fixed length.
    length : Timedelta
        Its length, or for months their mean length.
    """

    label: str
    alias: offsets.BaseOffset
    months: int
    length: pd.Timedelta

    @staticmethod
    @lru_cache  # Each question about a `Period` asks for its grain.
    def of(label: str) -> "Grain":
        label = grain_label(label)
        try:
            return _grain_of_alias(label, _read_alias(_ALIAS_OF_WORD.get(label, label)))
        except ValueError:
            raise ValueError(
                f"{label!r} is not a grain.{suggestion(label, _ALIAS_OF_WORD)} Use "
                f"{listed(_ALIAS_OF_WORD)}, or a pandas alias such as '15min' or 'W-SUN'."
                + advice(
                    " For your own calendar, name a column of last days in ", setting("end"), "."
                )
            ) from None

    @property
    def is_subdaily(self) -> bool:
        return bool(self.length < DAY)

    @property
    def is_working_days(self) -> bool:
        return bool(self.alias.rule_code == "B")

    @property
    def is_weekly_alias(self) -> bool:
        return bool(self.alias.rule_code.startswith("W"))

    @property
    def is_anchored(self) -> bool:
        """Whether its alias, rather than a row's date, says where a period lies."""
        return self.label not in _ALIAS_OF_WORD and (self.months > 0 or self.is_weekly_alias)

    @property
    def is_dated_by_end(self) -> bool:
        return self.is_anchored and re.match("B?[MQY]S", self.alias.rule_code) is None

    @property
    def step(self) -> pd.DateOffset | pd.Timedelta:
        """What leads from the start of a period to the start of the next."""
        if self.months:
            return pd.DateOffset(months=self.months)
        return self.length

    @property
    def season(self) -> int:
        """The usual number of periods after which a pattern repeats, or 1 if there is none."""
        if self.months:
            return 12 // self.months if 12 % self.months == 0 else 1
        if self.is_subdaily:
            return DAY // self.length
        if self.is_working_days:
            return _WORKING_WEEK
        return _SEASON_OF_DAYS.get(self.length.days, 1)

    @property
    def seasons(self) -> tuple[int, ...]:
        """The `season`, and for parts of a day the week too."""
        if self.is_subdaily:
            return self.season, 7 * self.season
        return (self.season,)

    @property
    def word(self) -> str:
        """The plain word for periods of this length, or else the label."""
        for word in _ALIAS_OF_WORD:
            if Grain.of(word).length == self.length and not self.is_working_days:
                return word
        return self.label

    def first_days(self, days: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the first day of the whole period that holds each local day."""
        if self.label == "week":
            return days - DAY * days.day_of_week
        if not self.months and not self.is_anchored:
            return days
        alias = to_offset(self.alias.rule_code.removeprefix("B"))
        if not self.is_dated_by_end:
            return pd.DatetimeIndex([alias.rollback(day) for day in days])
        last_days = pd.DatetimeIndex([alias.rollforward(day) for day in days])
        return last_days + DAY - self.step


def distinct_grains(labels: list[str]) -> list[Grain]:
    """Return the grains with these labels, once each."""
    return list({grain.label: grain for grain in map(Grain.of, labels)}.values())


def _read_alias(text: str) -> offsets.BaseOffset:
    capitals = re.match(r"(\d*)([A-Z]+)(.*)", text)
    if capitals:
        count, code, rest = capitals.groups()
        text = count + _NEW_ALIASES.get(code, code) + rest
    if not _ALIAS.fullmatch(text):
        raise ValueError(text)
    alias = to_offset(text)
    if alias.n <= 0:
        raise ValueError(text)
    return alias


def _grain_of_alias(label: str, alias: offsets.BaseOffset) -> Grain:
    by_months = re.match("B?([MQY])[SE]", alias.rule_code)
    if by_months:
        months = alias.n * _MONTHS_IN[by_months[1]]
        return Grain(label, alias, months, _MEAN_MONTH * months)
    if alias.rule_code == "B" or alias.rule_code[0] in "DW":
        return Grain(label, alias, 0, DAY * _DAYS_IN[alias.rule_code[0]] * alias.n)
    return Grain(label, alias, 0, pd.Timedelta(alias.nanos))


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

"""Which seasons a history has, and where its periods lie in them, in local time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import RecordedAssumption, counted, warn
from reconcile._reading.time import DAY, WEEKS_IN_YEAR, Grain
from reconcile.forecasting.models._source import Panel
from reconcile.forecasting.smoothing import Places

_WEEK = 7 * DAY
# Counting 52 weeks slips by a day and a quarter in a year, and the calendar's numbers jump by a
# whole week after a week 53. From six years on, the slip is the larger.
_WEEKS_FOR_CALENDAR = 6 * WEEKS_IN_YEAR
_USUAL_HORIZONS = {"day": 28, "week": 13, "month": 12}
_HORIZON_WITHOUT_SEASON = 6  # Periods, to see how the errors grow.


class Seasons(NamedTuple):
    """The seasons of one grain's history. `Seasons.of` makes it.

    Attributes
    ----------
    lengths : tuple of int
        In periods, shortest first. Only those of which the history has a whole cycle.
    grain : Grain or None
        Set if a period's place follows from its date. Otherwise the periods are counted off.
    first_date : Timestamp or int
    """

    lengths: tuple[int, ...]
    grain: Grain | None
    first_date: pd.Timestamp | int

    @staticmethod
    def of(season: int | str, panel: Panel) -> "Seasons":
        """Read a checked `season` for a history, and record it if that is too short for one."""
        wanted = _wanted_lengths(season, panel.grain)
        n_periods = len(panel.values)
        lengths = tuple(length for length in wanted if length <= n_periods)
        if lengths != wanted:
            _record_short_history(wanted[len(lengths)], panel)
        grain = panel.grain
        if not lengths or grain is None or not _follows_dates(season, grain, n_periods):
            grain = None
        return Seasons(lengths, grain, panel.dates[0])

    @property
    def is_daily(self) -> bool:
        """Whether there are monthly and yearly patterns on top of the week."""
        return self.grain is not None and self.grain.word == "day"

    def places(self, n_periods: int) -> Places:
        """Return the places of the first `n_periods`, which may reach into the future."""
        lengths = np.array(self.lengths, dtype=int)
        counted_off = np.arange(n_periods)[:, None] % lengths
        if self.grain is None:
            return Places(counted_off)
        assert isinstance(self.first_date, pd.Timestamp)
        step = self.grain.length
        if self.grain.is_subdaily:
            wall = pd.date_range(self.first_date, periods=n_periods, freq=step).tz_localize(None)
            ticks = wall.as_unit("ns").asi8 // step.value
            return Places(ticks[:, None] % lengths)
        days = pd.date_range(self.first_date.tz_localize(None), periods=n_periods, freq=step)
        if self.is_daily:
            return Places(counted_off, np.column_stack([days.day - 1, days.day_of_year - 1]))
        weeks = days.isocalendar()["week"].to_numpy(dtype=int)
        return Places(np.minimum(weeks, WEEKS_IN_YEAR)[:, None] - 1)


def usual_horizon(season: int | str, grain: Grain | None) -> int:
    """Return how many periods ahead errors are measured, if the user does not say."""
    if grain is not None and grain.word in _USUAL_HORIZONS:
        return _USUAL_HORIZONS[grain.word]
    return min(_wanted_lengths(season, grain), default=_HORIZON_WITHOUT_SEASON)


def _wanted_lengths(season: int | str, grain: Grain | None) -> tuple[int, ...]:
    lengths: list[int] = []
    if isinstance(season, int):
        lengths = [season]
    elif grain is not None and grain.is_subdaily:
        lengths = [cycle // grain.length for cycle in (DAY, _WEEK) if not cycle % grain.length]
    elif grain is not None and not grain.months and not grain.length % _WEEK:
        n_periods, spare_weeks = divmod(WEEKS_IN_YEAR, grain.length // _WEEK)
        if not spare_weeks:
            lengths = [n_periods]
    elif grain is not None:
        lengths = [grain.season]
    return tuple(length for length in lengths if length > 1)


def _follows_dates(season: int | str, grain: Grain, n_periods: int) -> bool:
    """Tell whether counting periods would slip: at a clock change, or over many years."""
    if isinstance(season, int):
        return grain.is_subdaily and not (season * grain.length) % DAY
    if grain.word == "week":
        return n_periods >= _WEEKS_FOR_CALENDAR
    return grain.is_subdaily or grain.word == "day"


def _record_short_history(length: int, panel: Panel) -> None:
    subject = None
    periods = counted(len(panel.values), "period")
    if panel.grain is not None:
        subject = panel.grain.word
        periods += f" at the grain {subject!r}"
    text = f"The history has {periods}, so the season of {length:,} is left out."
    warn(RecordedAssumption(text, kind="no_season", subject=subject, override="forecaster"))


def stages(n_steps: int, first_length: int) -> list[tuple[int, int]]:
    """Cut some steps into stages, each as its first step and the length to ask a model for.

    Some models' results at a step depend on the length asked for. Lengths that are fixed, and
    double from stage to stage, give a date one forecast.
    """
    cuts = [(0, first_length)]
    while cuts[-1][1] < n_steps:
        cuts.append((cuts[-1][1], 2 * cuts[-1][1]))
    return cuts

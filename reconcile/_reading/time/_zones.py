"""Time zones: finding a column's zone, and moving between local days and instants.

A "wall" time is what a local clock shows, and has no zone. An instant is a count of nanoseconds
since 1970 in UTC.
"""

from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from reconcile._messages import RecordedAssumption, warn
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array

DAY = pd.Timedelta(days=1)
_EARLIEST_EVENING = 10  # O'clock in UTC. No zone is more than 14 hours ahead.
_NOON = 12


def zone_of(columns: list[list[datetime]], name: str) -> tzinfo | None:
    """Return the zone that has the offsets of all `columns`, or else those of the last.

    Midnights alone name days, and need none.
    """
    zoned_columns = [[moment for moment in column if moment.tzinfo] for column in columns]
    zoned_columns = [column for column in zoned_columns if column]
    are_midnights = all(moment.time() == time.min for column in columns for moment in column)
    if not zoned_columns or are_midnights:
        return None
    all_zoned = [moment for column in zoned_columns for moment in column]
    for moments in (all_zoned, zoned_columns[-1]):
        for zone in _candidate_zones(moments[-1]):
            if all(moment.astimezone(zone).utcoffset() == moment.utcoffset() for moment in moments):
                text = f"The times in {name!r} are local times, and are written back as they were."
                warn(RecordedAssumption(text, kind="zone", subject=name, override="time"))
                return zone
    text = f"The offsets in {name!r} are those of no one zone, so days are counted in UTC."
    warn(AssumptionWarning(text, kind="zone", subject=name, override="time"))
    return UTC


def in_zone(moments: list[datetime], zone: tzinfo | None, place: str) -> pd.DatetimeIndex:
    """Put moments in one zone. A date with no offset is a local day."""
    if zone is None:
        return pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments]).as_unit("us")
    in_utc = []
    for moment in moments:
        if moment.tzinfo is None and moment.time() != time.min:
            raise InputError(
                f"{place}: {moment} has no UTC offset, while other times do. Give all one, or "
                "none.",
                kind="mixed_offsets",
            )
        in_utc.append(moment.replace(tzinfo=moment.tzinfo or zone).astimezone(UTC))
    return pd.DatetimeIndex(in_utc).tz_convert(zone).as_unit("us")


def local_days(dates: pd.DatetimeIndex, *, are_early: bool = False) -> pd.DatetimeIndex:
    """Return the days that timestamps stand for, though a clock change may shift them by an hour.

    East of Greenwich, a local midnight that is stored in UTC is the evening before its day. Such
    timestamps `are_early`.
    """
    wall = dates.tz_localize(None)
    time_of_day = wall - wall.normalize()
    if not time_of_day.max():
        return wall
    days = (wall - time_of_day[0]).round("D")
    if are_early:
        return days + DAY
    return days


def may_be_early(dates: pd.DatetimeIndex) -> bool:
    """Tell whether the time of day is one at which some zone has midnight. 23:59 ends a day."""
    return bool(dates[0].hour >= _EARLIEST_EVENING and dates[0].minute != 59)


def look_early(dates: pd.DatetimeIndex) -> bool:
    """Guess `are_early` from a clock that jumps with the seasons, or is late in UTC's day."""
    if not may_be_early(dates):
        return False
    jumps_with_seasons = dates.hour.nunique() > 1
    return bool(jumps_with_seasons or (dates[0].hour > _NOON and str(dates.tz) == "UTC"))


def instants(wall: pd.DatetimeIndex, zone: tzinfo | None) -> Array:
    """Return the instants of some wall times."""
    return np.array(localized(wall, zone).as_unit("ns").asi8)


def localized(wall: pd.DatetimeIndex, zone: tzinfo | None) -> pd.DatetimeIndex:
    """Give wall times a zone.

    A time that the clock repeats is its first occurrence, and one that it skips is the next.
    """
    if zone is None:
        return wall
    is_first = np.ones(len(wall), dtype=bool)
    return wall.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")


def local_range(
    first: pd.Timestamp, step: offsets.BaseOffset | pd.Timedelta, count: int
) -> pd.DatetimeIndex:
    """Like `pd.date_range`, which fails in zones where the clock changes at midnight."""
    is_elapsed = isinstance(step, pd.Timedelta | offsets.Tick) and not isinstance(step, offsets.Day)
    if is_elapsed or first.tz is None:
        # Without its `freq`, which would change what such fields as `is_month_end` mean.
        return pd.DatetimeIndex(pd.date_range(first, periods=count, freq=step), freq=None)
    wall = first.tz_localize(None)
    start_of_day = localized(pd.DatetimeIndex([wall.normalize()]), first.tz)[0]
    if first == start_of_day:  # That is 01:00 on a day whose midnight is skipped.
        wall = wall.normalize()
    return localized(pd.date_range(wall, periods=count, freq=step), first.tz)


def _candidate_zones(example: datetime) -> Iterator[tzinfo]:
    """Yield the zone that a moment names, then its fixed offset, and then every zone."""
    known_names = available_timezones()
    name = str(pd.Timestamp(example).tz)
    if name in known_names:
        yield ZoneInfo(name)
    yield timezone(example.utcoffset() or timedelta(0))
    yield from map(ZoneInfo, sorted(known_names))

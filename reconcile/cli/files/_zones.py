"""One time zone for a whole column."""

from collections.abc import Iterator
from datetime import UTC, datetime, time, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

import pandas as pd

from reconcile._messages import warn


def zone_of(files: list[list[datetime]], name: str) -> tzinfo | None:
    """Return the zone that has the offsets of all files, or else those of the last.

    Midnights alone name days, and need none.
    """
    zoned = [own for moments in files if (own := [one for one in moments if one.tzinfo])]
    if not zoned or all(one.time() == time.min for moments in files for one in moments):
        return None
    for moments in ([one for own in zoned for one in own], zoned[-1]):
        for zone in _candidates(moments):
            if all(one.astimezone(zone).utcoffset() == one.utcoffset() for one in moments):
                warn(f"The times in {name!r} are local times, and are written back as they were.")
                return zone
    warn(f"The offsets in {name!r} are those of no one zone, so days are counted in UTC.")
    return UTC


def _candidates(moments: list[datetime]) -> Iterator[tzinfo]:
    if (named := str(pd.Timestamp(moments[-1]).tz)) in (known := available_timezones()):
        yield ZoneInfo(named)
    yield timezone(moments[-1].utcoffset() or pd.Timedelta(0))
    yield from map(ZoneInfo, sorted(known))


def in_zone(moments: list[datetime], zone: tzinfo | None, where: str) -> pd.DatetimeIndex:
    """A date with no offset is a local day. A time with none could be anywhere."""
    if zone is None:
        return pd.DatetimeIndex([one.replace(tzinfo=None) for one in moments]).as_unit("us")
    if bare := [one for one in moments if one.tzinfo is None and one.time() != time.min]:
        raise ValueError(
            f"{where}: {bare[0]} has no UTC offset, while other times do. Give all one, or none."
        )
    instants = [
        (one if one.tzinfo else one.replace(tzinfo=zone)).astimezone(UTC) for one in moments
    ]
    return pd.DatetimeIndex(instants).tz_convert(zone).as_unit("us")

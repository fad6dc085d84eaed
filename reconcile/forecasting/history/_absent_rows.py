"""What a date with no row means in a history: nothing was sold, or it is not known yet."""

import numpy as np

from reconcile._messages import RecordedAssumption, counted, listed, warn
from reconcile._schema import shortest_silence
from reconcile._time import RARE, is_unusual_run, shown
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Mask

_FEWEST_ROWS = 3  # A series with fewer has not shown that it always has a row.
# Of its rows. A series that is absent more often lacks rows when it sells nothing.
_RARELY_ABSENT = 0.05
_LATEST = 2  # Seasons. Rows that have not come in by then will not.


def absent_cells(sales: Sales) -> Array:
    """Mark the cells with no row after each series' first value: shape (periods, bottom series)."""
    return np.logical_or.accumulate(~np.isnan(sales.bottom)) & ~sales.has_row


def late_cells(sales: Sales, is_absent: Array, may_be_late: Array) -> Array:
    """Mark the absent cells at the end of series that otherwise always have a row.

    Those rows have more likely not come in yet than been zero. A series may still be shut at the
    same time in every season, as on Sundays.
    """
    is_late = np.zeros(is_absent.shape, dtype=bool)
    season = sales.frequency.season
    longest_delay = _LATEST * max(season, shortest_silence(sales.frequency))
    has_any_row: Mask = sales.has_row.any(axis=1)
    for series in np.flatnonzero(is_absent[-1] & may_be_late).tolist():
        rows = np.flatnonzero(sales.has_row[:, series])
        earlier = np.arange(rows[0], rows[-1] + 1)
        absent = is_absent[earlier, series] & has_any_row[earlier]
        is_shut = _always_absent(absent, earlier % season, season)
        n_surprises = np.sum(absent & ~is_shut[earlier % season])
        always_has_a_row = len(rows) >= _FEWEST_ROWS and n_surprises <= _RARELY_ABSENT * len(rows)
        end = np.arange(rows[-1] + 1, len(is_absent))
        if always_has_a_row and len(end) <= longest_delay:
            is_late[end, series] = has_any_row[end] & ~is_shut[end % season]
    return is_late


def report_absent_rows(
    sales: Sales, is_absent: Array, is_late: Array, earlier: Sales | None
) -> None:
    """Say how `absent="auto"` has read the dates with no row. `earlier` is before an update."""
    is_zero = is_absent & ~is_late
    if is_zero.any():
        names = sales.bottom_names(is_zero.any(axis=0))
        text = f"{listed(names)} have no row on some dates, which count as zeros."
        warn(RecordedAssumption(text, kind="absent_zero", subject=names, override="absent"))
    if is_late.any():
        names = sales.bottom_names(is_late.any(axis=0))
        first = sales.dates[is_late.any(axis=1).argmax()]
        text = (
            f"{listed(names)} had a row for every date, but lack the last ones, from as early as "
            f"{shown(first)}. Those are taken to be late, and so unknown. If nothing was sold "
            "then, pass absent='zero'."
        )
        warn(AssumptionWarning(text, kind="late_rows", subject=names, override="absent"))
    void = _skipped_by_update(sales, earlier) or _long_void(sales) or _recent_void(sales, is_absent)
    if void is not None:
        _warn_of_void(sales, *void)


def _always_absent(absent: Array, places: Array, season: int) -> Array:
    """Mark the places in the season at which a series has been absent each time, twice or more."""
    n_absent = np.bincount(places, absent, season)
    return (n_absent >= 2) & (n_absent == np.bincount(places, minlength=season))


def _unexpected_voids(sales: Sales) -> Mask:
    """Mark the periods with no row at all, but not those that have none in any season."""
    is_void: Mask = ~sales.has_row.any(axis=1)
    season = sales.frequency.season
    places = np.arange(len(is_void)) % season
    return is_void & ~_always_absent(is_void, places, season)[places]


def _skipped_by_update(sales: Sales, earlier: Sales | None) -> tuple[int, int] | None:
    """Return the periods on either side of a gap between an `earlier` history and the new rows."""
    if earlier is None:
        return None
    given = np.flatnonzero(sales.has_row.any(axis=1))
    first_new = int(np.searchsorted(sales.dates[given], earlier.dates[-1], side="right"))
    if not 0 < first_new < len(given):
        return None
    before, after = given[first_new - 1], given[first_new]
    return (before, after) if _unexpected_voids(sales)[before:after].any() else None


def _long_void(sales: Sales) -> tuple[int, int] | None:
    """Return the periods on either side of a stretch with no row that is too long for chance."""
    given = np.flatnonzero(sales.has_row.any(axis=1))
    runs = np.diff(given) - 1
    if not len(runs):
        return None
    longest = int(runs.argmax())
    shortest = shortest_silence(sales.frequency)
    # Any of the runs could have been the longest, so chance has that many tries.
    if is_unusual_run(runs[longest], np.delete(runs, longest), shortest, RARE / len(runs)):
        return given[longest], given[longest + 1]
    return None


def _recent_void(sales: Sales, is_absent: Array) -> tuple[int, int] | None:
    """Return the periods on either side of a gap near the end that is longer than any before.

    That is how a missed delivery looks, and zeros so late in a history pull the forecasts down.
    """
    is_void: Mask = ~sales.has_row.any(axis=1)
    is_sparse = is_absent[~is_void].sum() > _RARELY_ABSENT * sales.has_row.sum()
    chance_of_void = np.prod(1 - sales.has_row[~is_void].mean(axis=0))
    if is_sparse and chance_of_void > RARE:
        return None
    n_surprises = np.cumsum(_unexpected_voids(sales))
    given = np.flatnonzero(~is_void)
    gaps = np.diff(n_surprises[given])
    n_recent = _LATEST * shortest_silence(sales.frequency)
    is_recent = given[1:] > max(len(is_void) - n_recent, n_recent)
    earlier = gaps[~is_recent]
    has_rare_gaps = earlier.sum() <= _RARELY_ABSENT * len(earlier)
    if not has_rare_gaps or gaps[is_recent].max(initial=0) <= earlier.max(initial=0):
        return None
    longest = int(np.where(is_recent, gaps, 0).argmax())
    return given[longest], given[longest + 1]


def _warn_of_void(sales: Sales, period_before: int, period_after: int) -> None:
    """A stretch with no row for any series may be lost data rather than zeros."""
    before = sales.dates[period_before]
    after = sales.dates[period_after]
    n_periods = int(period_after - period_before - 1)
    reading = "that period counts as zero"
    if n_periods > 1:
        reading = f"those {counted(n_periods, 'period')} count as zeros"
    text = (
        f"No series has a row between {shown(before)} and {shown(after)}, so {reading}. Check "
        "both dates. If data is missing there, pass absent='unknown'; if nothing was sold, "
        "absent='zero'."
    )
    warn(AssumptionWarning(text, kind="void", override="absent", between=(before, after)))

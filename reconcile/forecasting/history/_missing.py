"""What absent rows and blank last values mean: nothing was sold, or it is not known yet."""

from typing import NamedTuple

import numpy as np

from reconcile._messages import RecordedAssumption, advice, listed, setting, shown, warn
from reconcile._reading import shortest_silence
from reconcile._reading.time import RARE
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Mask

_FEWEST_ROWS = 3  # A series with fewer has not shown that it always has a row.
# Of its rows. A series that is absent more often lacks rows when it sells nothing.
_RARELY_ABSENT = 0.05
_LATEST = 2  # Seasons. Rows that have not come in by then will not.

_DAYS_UNTIL_CLOSED = 365  # Figures that have not come in within a year will not.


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


def report_absent_rows(sales: Sales, is_absent: Array, is_late: Array, void_is: str) -> None:
    """Say how `absent="auto"` has read the dates with no row.

    `void_is` says what becomes of a stretch with no row for any series.
    """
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
            f"{shown(first)}. Those are taken to be late, and so unknown. "
        )
        text += advice("If nothing was sold then, pass ", setting("absent", "zero"), ".")
        warn(AssumptionWarning(text, kind="late_rows", subject=names, override="absent"))
    _warn_of_void(sales, void_is)


def _always_absent(absent: Array, places: Array, season: int) -> Array:
    """Mark the places in the season at which a series has been absent each time, twice or more."""
    n_absent = np.bincount(places, absent, season)
    return (n_absent >= 2) & (n_absent == np.bincount(places, minlength=season))


def _warn_of_void(sales: Sales, void_is: str) -> None:
    """Warn of a stretch with no row for any series, which may be lost data rather than zeros.

    It must be longer than any other, too long for chance, and a real share of the time since.
    """
    is_void: Mask = ~sales.has_row.any(axis=1)
    season = sales.frequency.season
    places = np.arange(len(is_void)) % season
    is_shut = _always_absent(is_void, places, season)[places]
    given = np.flatnonzero(~is_void)
    lengths = np.diff(np.cumsum(is_void & ~is_shut)[given])
    if not lengths.any():
        return
    longest = int(lengths.argmax())
    length = lengths[longest]
    chance_of_one = np.prod(1 - sales.has_row.sum(axis=0) / ((~is_shut).sum() - length))
    is_unusual = (lengths == length).sum() == 1 and len(lengths) * chance_of_one**length < RARE
    if is_unusual and length >= _RARELY_ABSENT * (len(is_void) - given[longest]):
        before, after = sales.dates[given[longest : longest + 2]]
        text = (
            f"No series has a row between {shown(before)} and {shown(after)}, so {void_is}. Check "
            "both dates. "
        )
        text += advice("If data is missing there, pass ", setting("absent", "unknown"), "; ")
        text += advice("if nothing was sold, ", setting("absent", "zero"), ".")
        warn(AssumptionWarning(text, kind="void", override="absent", between=(before, after)))


class BlankEnds(NamedTuple):
    """The nulls after each bottom series' last value. `blank_ends` makes it.

    Attributes
    ----------
    cells : mask of shape (periods, bottom series)
    is_doubtful : mask of shape (bottom series,)
        Blank for longer than figures are usually late.
    is_over : mask of shape (bottom series,)
        Blank for so long that it has closed.
    """

    cells: Array
    is_doubtful: Array
    is_over: Array


def blank_ends(sales: Sales) -> BlankEnds:
    """Find the blank ends. Periods in which no series has a value do not count."""
    has_value = ~np.isnan(sales.bottom)
    is_after_last_value = ~np.logical_or.accumulate(has_value[::-1])[::-1]
    cells = is_after_last_value & sales.has_row & has_value.any(axis=0)
    cells &= has_value.any(axis=1, keepdims=True)
    n_blank = cells.sum(axis=0)
    is_doubtful = n_blank >= shortest_silence(sales.frequency)
    year = round(sales.frequency.periods_in(_DAYS_UNTIL_CLOSED))  # Zero for period numbers.
    is_over = is_doubtful & (n_blank >= year) & (year > 0)
    return BlankEnds(cells, is_doubtful, is_over)


def report_blank_ends(sales: Sales, ends: BlankEnds, is_closed: Array) -> None:
    """Say how `closed="auto"` has read the blank ends."""
    if (ends.is_over & is_closed).any():
        names = sales.bottom_names(ends.is_over & is_closed)
        text = (
            f"{listed(names)} have been blank for a year or more, so they are taken to have "
            "closed, and are forecast as zero. "
        )
        text += advice("If their values are only unknown, pass ", setting("closed", False), ".")
        warn(AssumptionWarning(text, kind="blank_closed", subject=names, override="closed"))
    is_open = ends.is_doubtful & ~is_closed
    if is_open.any():
        names = sales.bottom_names(is_open)
        first = sales.dates[ends.cells[:, is_open].any(axis=1).argmax()]
        text = (
            f"{listed(names)} have only blanks from as early as {shown(first)}. Those are taken to "
            "be unknown, so the series are still forecast. If they have closed, write zeros there"
        )
        text += advice(", or name them in ", setting("closed")) + "."
        warn(AssumptionWarning(text, kind="blank_open", subject=names, override="closed"))

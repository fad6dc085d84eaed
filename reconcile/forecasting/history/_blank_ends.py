"""Series whose last values are blank while others go on: not known yet, or closed."""

from typing import NamedTuple

import numpy as np

from reconcile._messages import advice, listed, setting, shown, warn
from reconcile._reading import shortest_silence
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array

_DAYS_UNTIL_CLOSED = 365  # Figures that have not come in within a year will not.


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

"""Finds how long the periods of a sheet are. A spreadsheet writes months and weeks as dates too."""

from collections.abc import Iterable, Iterator

import pandas as pd

from reconcile._time import (
    Cadence,
    moment_of,
    period_kind,
    tidy,
)

FINEST_FIRST = ("day", "week", "month", "quarter", "year")
# For each grain that a date may stand for, the unit of its step, and how many of those it has.
_STEPS = {"week": ("day", 7), "month": ("month", 1), "quarter": ("month", 3), "year": ("month", 12)}


def grains_of(headers: list[str]) -> list[str]:
    """Return each period's kind. Dates take that of their step, if it is below the longest kind."""
    kinds = [str(period_kind(header)) for header in headers]
    dates = [header for header, kind in zip(headers, kinds, strict=True) if kind == "day"]
    if len(dates) < 2:
        return kinds
    named = [FINEST_FIRST.index(kind) for kind in kinds if kind in _STEPS]
    possible = FINEST_FIRST[1 : max(named, default=len(FINEST_FIRST))]
    fitting = ["day"]
    for times in readings_of(dates):
        if times.nunique() > 1:
            cadence = Cadence.of(times.unique().sort_values())
            fitting += [grain for grain in possible if _steps_by(cadence, grain)]
    longest = max(fitting, key=FINEST_FIRST.index)
    return [longest if kind == "day" else kind for kind in kinds]


def _steps_by(cadence: Cadence, grain: str) -> bool:
    unit, count = _STEPS[grain]
    return cadence.unit == unit and cadence.step % count == 0


def readings_of(dates: Iterable[object]) -> Iterator[pd.DatetimeIndex]:
    """Yield some cells as dates by the clock, in each order of day and month that fits them."""
    cells = [tidy(cell) for cell in dates]
    for order in ("dmy", "mdy"):
        moments = [moment for cell in cells if (moment := moment_of(cell, order))]
        if len(moments) == len(cells):
            yield pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])

"""Finds the years or quarters that stand among the months of a file of sales.

Sales have one grain. A longer period among them is a sum or a budget, and its date would pass for
that of its first month.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date

import numpy as np

from reconcile._messages import listed
from reconcile._time import Grain, period_kind
from reconcile.cli.files._sheet import Sheet, header_text
from reconcile.cli.files.shape._grain_column import grain_column_of
from reconcile.cli.files.shape._period_grains import readings_of

_FEWEST_DAYS = {"day": 1, "week": 7, "month": 28, "quarter": 89, "year": 365}
_FULL_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d")


def coarser_columns(sheet: Sheet, periods: list[str]) -> list[str]:
    """Return those of a wide sheet's `periods` that are longer than others, and say so."""
    coarser = _coarser_among(periods)
    names = [name for name in periods if name in coarser]
    if names:
        _note_left_out(sheet, "columns", names)
    return names


def without_coarser_rows(rows: Sheet, time: str, taken: list[str]) -> Sheet:
    """Drop the rows of a long sheet whose periods are longer than others, and say so."""
    grain = grain_column_of(rows, taken)
    periods = rows.cells[grain or time]
    if periods.dtype.kind == "M":
        return rows
    coarser = _coarser_grains(periods.unique()) if grain else _coarser_among(periods.unique())
    if not coarser:
        return rows
    _note_left_out(rows, "rows", [header_text(cell) for cell in coarser])
    return rows._replace(cells=rows.cells[~periods.isin(coarser)])


def _coarser_grains(cells: Iterable[object]) -> list[object]:
    lengths = {}
    for cell in cells:
        with suppress(ValueError):
            lengths[cell] = Grain.of(str(cell)).length
    return [cell for cell, length in lengths.items() if length > min(lengths.values())]


def _coarser_among(cells: Iterable[object]) -> list[object]:
    kinds = {cell: _kind_of(cell) for cell in cells}
    # Among period numbers, 2016 is no year. Labels such as FY24 have no known length.
    if len(set(kinds.values())) < 2 or not set(kinds.values()) <= set(_FEWEST_DAYS):
        return []
    dates = [cell for cell, kind in kinds.items() if kind == "day"]
    lengths = dict(_FEWEST_DAYS)
    if dates:
        lengths["day"] = _days_per_date(dates)
    shortest = min(lengths[kind] for kind in kinds.values())
    return [cell for cell, kind in kinds.items() if lengths[kind] > shortest]


def _kind_of(cell: object) -> str:
    if isinstance(cell, date) or _FULL_DATE.match(str(cell)):  # This spares parsing it.
        return "day"
    return period_kind(str(cell)) or "number"


def _days_per_date(dates: list[object]) -> int:
    """Return the length of the periods that dates stand for, as a spreadsheet dates months too."""
    steps = []
    for times in readings_of(dates):
        days = np.unique([time.toordinal() for time in times])
        if len(days) > 1:
            steps.append(np.median(np.diff(days)))
    step = max(steps, default=_FEWEST_DAYS["month"])
    return max(length for length in _FEWEST_DAYS.values() if length <= step)


def _note_left_out(sheet: Sheet, parts: str, periods: list[str]) -> None:
    sheet.remark(
        f"the {parts} for {listed(periods, 3)} are left out, since the other periods are shorter. "
        "Sales must all have one length of period.",
        in_doubt=True,
    )

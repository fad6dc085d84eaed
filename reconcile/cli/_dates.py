"""Dates as people write them."""

import re
import warnings
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from reconcile.cli._sheets import Sheet

_TRIPLE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?(?:[ ,T]+(.+))?", re.ASCII)
_YEAR, _GAP = r"(?P<year>\d{4})", "[-/. ]?"
_PERIODS = [
    re.compile(pattern, re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"{_YEAR}(?:[-/.]|{_GAP}M)(?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}{_GAP}Q(?P<quarter>[1-4])",
        rf"Q(?P<quarter>[1-4]){_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}W(?P<week>\d\d?)",
    )
]
_MONTH_AND_SHORT_YEAR = re.compile(r"([A-Za-z]{3,9})[- ']+(\d\d)")
_EXCEL_DAY_ZERO = datetime(1899, 12, 30)
ORDERS = ("dmy", "mdy", "ymd")


def read_dates(sheets: list[Sheet], name: str, order: str | None) -> list[Any]:
    """Read one column of several files, as timestamps or else as period numbers.

    Where a file's own dates do not show whether the day or the month is first, the others' may.
    """
    cells = [sheet.cells[name] for sheet in sheets]
    distinct = [[_tidy(cell) for cell in own.unique()] for own in cells]
    every = [cell for own in distinct for cell in own]
    is_compact = all(len(str(cell)) == 8 and _parsed(cell, "ymd") for cell in every)
    if all(isinstance(cell, int) for cell in every) and not is_compact:
        return [
            np.array(numbers)[pd.factorize(own)[0]]
            for numbers, own in zip(distinct, cells, strict=True)
        ]
    readings = [
        {
            one: [_parsed(cell, one) for cell in own]
            for one in ([order] if order else ("dmy", "mdy"))
        }
        for own in distinct
    ]
    fitting = [{one for one, dates in own.items() if None not in dates} for own in readings]
    result = []
    for sheet, column, own, fits in zip(sheets, cells, readings, fitting, strict=True):
        if not fits:
            best = min(own.values(), key=lambda dates: dates.count(None))
            cell = column.unique()[best.index(None)]
            line = column.index[(column == cell).argmax()]
            raise ValueError(
                f"{sheet.name}, column {name!r}, line {line}: {str(cell)[:40]!r} is not a date "
                "like the others. Write it as 2024-03-31, or pass --date-order."
            )
        first, *others = (own[one] for one in sorted(fits.intersection(*fitting) or fits))
        if others and others[0] != first:
            cell = next(
                c for c, a, b in zip(column.unique(), first, others[0], strict=True) if a != b
            )
            raise ValueError(
                f"{sheet.name}: the date {cell!r} may have the day or the month first, and no "
                "other date settles it. Pass --date-order dmy or --date-order mdy."
            )
        result.append(np.array(first, dtype="datetime64[us]")[pd.factorize(column)[0]])
    return result


def _tidy(cell: object) -> Any:
    text = " ".join(str(cell).split())
    if re.fullmatch(r"-?\d{1,15}(\.0+)?", text, re.ASCII):
        return int(float(text))
    return cell if isinstance(cell, date) else text


def _parsed(cell: str | int | date, order: str) -> datetime | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # dateutil warns of zone names that it then ignores.
            moment = _moment(cell, order)
        if moment.tzinfo is not None:
            # Midnight names a day anywhere; other times must stay distinct when clocks change.
            moment = moment if moment.time() == datetime.min.time() else moment.astimezone(UTC)
        return moment.replace(tzinfo=None) if 1700 <= moment.year <= 2250 else None
    except (ValueError, OverflowError, ArithmeticError):
        return None


def _moment(cell: str | int | date, order: str) -> datetime:
    if isinstance(cell, date):
        return pd.Timestamp(cell).to_pydatetime()
    if isinstance(cell, int):
        if len(str(cell)) not in (5, 8):
            raise ValueError
        is_serial = len(str(cell)) == 5
        return (
            _EXCEL_DAY_ZERO + timedelta(cell)
            if is_serial
            else datetime.strptime(str(cell), "%Y%m%d")
        )
    if len(cell) > 60:
        raise ValueError
    if match := _TRIPLE.fullmatch(cell):
        parts = dict(zip("ymd" if len(match[1]) == 4 else order, match.group(1, 3, 4), strict=True))
        day = datetime.strptime(
            "{y} {m} {d}".format(**parts), "%y %m %d" if len(parts["y"]) == 2 else "%Y %m %d"
        )
        return parser.parse(f"{day:%Y-%m-%d} {match[5]}") if match[5] else day
    for match in filter(None, (pattern.fullmatch(cell) for pattern in _PERIODS)):
        fields = {key: int(value) for key, value in match.groupdict().items()}
        if "week" in fields:
            return datetime.fromisocalendar(fields["year"], fields["week"], 1)
        return datetime(fields["year"], fields.get("month", 3 * fields.get("quarter", 0) - 2), 1)
    if match := _MONTH_AND_SHORT_YEAR.fullmatch(cell):
        return datetime.strptime(f"{match[1][:3]} {match[2]}", "%b %y")
    # A year or month that the text does not give would differ between these two defaults.
    one, other = (parser.parse(cell, default=datetime(2000 + 4 * at, 1 + at, 1)) for at in (0, 2))
    if one != other or not re.search("[A-Za-z]", cell):
        raise ValueError
    return one

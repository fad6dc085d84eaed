"""Dates as people write them."""

import calendar
import re
import warnings
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from reconcile._messages import warn
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files._zones import in_zone, zone_of
from reconcile.tables import as_dates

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
_TWO_YEARS = re.compile(r"(\d{4}) ?[-/–] ?(\d\d|\d{4})")
_MONTHS = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in calendar.month_name[1:])
_WORD = rf"(?:[FC]Y|[FC]?[QHPWM]|[ST]|wk|kw|week|period|month|quarter|qtr|half|year|{_MONTHS})"
_NUMBER = r"(?:\d{1,4}(?!\d)[-/.' _]*)"
_LABEL = re.compile(
    rf"(?=.*\d|...){_NUMBER}?(?:{_WORD}[-/.' _]*{_NUMBER}{{0,2}}){{1,3}}", re.IGNORECASE
)
_NAMES = parser.parserinfo()
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
ORDERS = tuple(_FIRST)


class Dates(NamedTuple):
    """A column of times, as the library takes them and as they are written back."""

    values: Any
    shown: Any


def read_dates(sheets: list[Sheet], name: str, order: str | None) -> list[Dates]:
    """Read one column of several files: as timestamps, period numbers, or labels such as FY24.

    Where a file's own dates do not show whether the day or the month is first, the others' may.
    """
    coded = [pd.factorize(sheet.cells[name], use_na_sentinel=False) for sheet in sheets]
    distinct = [[_tidy(cell) for cell in own] for _, own in coded]
    every = [cell for own in distinct for cell in own]
    is_compact = all(len(str(cell)) == 8 and _parsed(cell, "ymd") for cell in every)
    are_numbers = all(isinstance(cell, int) for cell in every) and not is_compact
    if are_numbers or _are_labels(every):
        if not are_numbers:
            warn(f"In {name!r}, {str(every[0])!r} and the like are kept as labels, not dates.")
        labels = (
            np.array(own if are_numbers else list(map(str, own)), None if are_numbers else object)
            for own in distinct
        )
        return [
            Dates(own[codes], own[codes]) for own, (codes, _) in zip(labels, coded, strict=True)
        ]
    moments = _moments(sheets, name, distinct, order)
    zone, result = zone_of(moments, name), []
    for sheet, own, (codes, _) in zip(sheets, moments, coded, strict=True):
        values, cells = (
            in_zone(own, zone, f"{sheet.name}, column {name!r}")[codes],
            sheet.cells[name],
        )
        is_kept = zone is not None or isinstance(cells.dtype, pd.DatetimeTZDtype)
        result.append(Dates(values.array, cells.array if is_kept else values.array))
    return result


def period_kind(text: str) -> str | None:
    """Return what a header names: a grain, or "label"; None if it is no period."""
    cell = _tidy(text)
    if isinstance(cell, int):
        return "year" if 1900 <= cell <= 2200 else "day" if _parsed(cell, "ymd") else None
    if _is_label(cell) and not _parsed(cell, "dmy"):
        return "label"
    for match in filter(None, (pattern.fullmatch(cell) for pattern in _PERIODS)):
        return next(kind for kind in match.groupdict() if kind != "year")
    if not (_parsed(cell, "dmy") or _parsed(cell, "mdy")):
        return None
    return "month" if len(re.findall(r"\d+", cell)) == 1 else "day"


def month_number(text: str) -> int | None:
    """Return 1 to 12 for the name of a month, in full or short."""
    return _NAMES.month(text)


def _is_label(text: str) -> bool:
    years = _TWO_YEARS.fullmatch(text)
    return bool(
        _LABEL.fullmatch(text) or (years and (int(years[1]) + 1 - int(years[2])) % 100 == 0)
    )


def _are_labels(cells: list[Any]) -> bool:
    texts = list(dict.fromkeys(map(str, cells)))
    if all(map(_MONTH_AND_SHORT_YEAR.fullmatch, texts)):
        short = [re.sub(r"^(...)[A-Za-z]*( ?'|-| )[- ']*", _short_month, text) for text in texts]
        return all(_parsed(text, "dmy") for text in texts) and not isinstance(
            as_dates(pd.Index(short, dtype=object)), pd.DatetimeIndex
        )
    if not any(labelled := [_is_label(text) for text in texts]):
        return False
    are_dates = [bool(_parsed(_tidy(text), "dmy") or _parsed(_tidy(text), "mdy")) for text in texts]
    is_fiscal = len(texts) > 1 and all(labelled) and all(map(_TWO_YEARS.fullmatch, texts))
    return is_fiscal or (not all(are_dates) and all(map(max, labelled, are_dates)))


def _short_month(match: re.Match[str]) -> str:
    return match[1] + (" " if match[2] == " " else "-")


def _moments(
    sheets: list[Sheet], name: str, distinct: list[list[Any]], order: str | None
) -> list[list[datetime]]:
    readings: list[dict[str, list[Any]]] = [
        {one: [_parsed(cell, one) for cell in own] for one in ([order] if order else ORDERS[:2])}
        for own in distinct
    ]
    fitting = [{one for one, dates in own.items() if None not in dates} for own in readings]
    result = []
    for sheet, cells, own, fits in zip(sheets, distinct, readings, fitting, strict=True):
        column = sheet.cells[name]
        if not fits:
            at = min(own.values(), key=lambda dates: dates.count(None)).index(None)
            line = column.index[np.argmax(pd.factorize(column, use_na_sentinel=False)[0] == at)]
            raise ValueError(
                f"{sheet.name}, column {name!r}, line {line}: {str(cells[at])[:40]!r} is not a "
                "date like the others. Write it as 2024-03-31, or pass --date-order."
            )
        first, *others = sorted(fits.intersection(*fitting) or fits)
        rivals = {one: own[one] for one in others}
        if order is None and (other := _year_first(cells, own[first])):
            rivals = {"ymd": other} | rivals
        for rival, dates in rivals.items():
            for cell in (c for c, a, b in zip(cells, own[first], dates, strict=True) if a != b):
                raise ValueError(
                    f"{sheet.name}: the date {cell!r} may have the {_FIRST[first]} or the "
                    f"{_FIRST[rival]} first, and no other date settles it. Pass --date-order "
                    f"{first} or --date-order {rival}."
                )
        if order is None and (short := _TRIPLE.fullmatch(str(cells[0]))) and len(short[1]) < 4:
            warn(f"{sheet.name}: dates such as {cells[0]!r} have the {_FIRST[first]} first.")
        elif _MONTH_AND_SHORT_YEAR.fullmatch(str(cells[0])):
            warn(f"{sheet.name}: {cells[0]!r} is read as {own[first][0]:%B %Y}.")
        result.append(own[first])
    return result


def _year_first(cells: list[Any], dates: list[datetime]) -> list[datetime] | None:
    """Return the reading of 24/01/31 as a date in 2024, if that is the more likely one."""
    if not all(re.match(r"\d\d[-/]\d\d[-/]\d\d\b", str(cell)) for cell in cells):
        return None
    other: list[Any] = [_parsed(cell, "ymd") for cell in cells]
    if None in other:
        return None

    def oddness(moments: list[datetime]) -> tuple[int, int]:
        years = [moment.year for moment in moments]
        return max(years) - min(years), abs(max(years) - date.today().year)

    return other if oddness(other) < oddness(dates) else None


def _tidy(cell: object) -> Any:
    if isinstance(cell, pd.Period):
        return cell.start_time
    text = " ".join(str(cell).split())
    if re.fullmatch(r"-?\d{1,15}(\.0+)?", text, re.ASCII):
        return int(float(text))
    return cell if isinstance(cell, date) else text


def _parsed(cell: str | int | date, order: str) -> datetime | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # dateutil warns of zone names that it then ignores.
            moment = _moment(cell, order)
        return moment if 1700 <= moment.year <= 2250 else None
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

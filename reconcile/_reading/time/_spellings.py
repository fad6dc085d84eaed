"""Every way of writing a date or a period that we can read, one cell at a time.

To add a spelling, add a pattern to `_PERIOD_PATTERNS`, or a function to `_TEXT_READERS`. The
library and the command both read it from then on. What only a whole column can show, such as
whether the day or the month is first, is settled in `_columns.py`.
"""

import calendar
import re
import warnings
from datetime import date, datetime, timedelta
from typing import TypeAlias

import pandas as pd
from dateutil import parser

Cell: TypeAlias = int | date | str

SERIAL_DAY_ZERO = datetime(1899, 12, 30)  # Spreadsheets count days from here.
USUAL_YEARS = range(1900, 2201)  # A number outside these is taken for a count, not for a year.
_READABLE_YEARS = range(1700, 2251)  # pandas can count the nanoseconds from 1677 to 2262.
_LONGEST_DATE = 60  # Characters. Longer text is prose, on which dateutil is slow.

# Three numbers, and perhaps a time of day: 2024-03-31, 31.03.24, 3/31/2024 17:00.
THREE_NUMBERS = re.compile(
    r"(?P<first>\d{1,4})(?P<mark>[-/.]) ?(?P<second>\d{1,2})(?P=mark) ?(?P<third>\d{1,4})\.?"
    r"(?:[ ,T]+(?P<clock>.+))?",
    re.ASCII,
)
# Jan-24, Jan24, January '24 or Jan 15, which may also be a day.
MONTH_AND_TWO_DIGITS = re.compile(r"(?P<month>[A-Za-z]{3,9})[- '/.]*(?P<digits>\d\d)")
# 2023-24 or 2023/2024.
TWO_YEARS = re.compile(r"(?P<first>\d{4}) ?[-/–] ?(?P<second>\d\d|\d{4})")

_YEAR = r"(?P<year>\d{4})"
_GAP = "[-/. ]?"
_PERIOD_PATTERNS = [
    (grain, re.compile(pattern, re.IGNORECASE | re.ASCII))
    for grain, pattern in (
        ("month", rf"{_YEAR}(?:[-/.]|{_GAP}M)(?P<number>\d\d?)"),  # 2024-03, 2024M3
        ("month", rf"(?P<number>\d\d?)[-/.]{_YEAR}"),  # 03/2024
        ("quarter", rf"{_YEAR}{_GAP}Q(?P<number>[1-4])"),  # 2024Q1
        ("quarter", rf"Q(?P<number>[1-4]){_GAP}{_YEAR}"),  # Q1 2024
        ("quarter", rf"(?P<number>[1-4])Q{_GAP}{_YEAR}"),  # 1Q2024
        ("week", rf"{_YEAR}{_GAP}W(?P<number>\d\d?)"),  # 2024-W05
    )
]

# A label names a period without placing it on the calendar: FY24, 2024 H1, Week 7, Jan.
_MONTH_WORDS = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in calendar.month_name[1:])
_PERIOD_WORD = (
    rf"(?:[FC]Y|[FC]?[QHPWM]|[ST]|wk|kw|week|period|month|quarter|qtr|half|year|{_MONTH_WORDS})"
)
_NUMBER = r"(?:\d{1,4}(?!\d)[-/.' _]*)"
_LABEL = re.compile(
    rf"(?=.*\d|...){_NUMBER}?(?:{_PERIOD_WORD}[-/.' _]*{_NUMBER}{{0,2}}){{1,3}}", re.IGNORECASE
)
_WHOLE_NUMBER = re.compile(r"-?\d{1,15}(\.0+)?", re.ASCII)
_ENGLISH_NAMES = parser.parserinfo()


def tidy(cell: object) -> Cell:
    """Return a cell as a date, as a whole number, or as text with single spaces."""
    if isinstance(cell, pd.Period):
        return cell.start_time
    if isinstance(cell, date):
        return cell
    text = " ".join(str(cell).split())
    if _WHOLE_NUMBER.fullmatch(text):
        return int(float(text))
    return text


def moment_of(cell: Cell, order: str = "dmy") -> datetime | None:
    """Return the moment at which a tidy cell's period begins, or None if it is no date.

    `order` is that of three numbers which do not begin with a full year: "dmy", "mdy" or "ymd".
    """
    try:
        moment = _read_cell(cell, order)
    except (ValueError, ArithmeticError):
        return None
    if moment is None or moment.year not in _READABLE_YEARS:
        return None
    return moment


def is_date(cell: Cell) -> bool:
    """Tell whether a tidy cell is a date, with either the day or the month first."""
    return bool(moment_of(cell, "dmy") or moment_of(cell, "mdy"))


def is_label(text: str) -> bool:
    """Tell whether text has the form of a period's label. Some such texts are dates too."""
    if _LABEL.fullmatch(text):
        return True
    years = TWO_YEARS.fullmatch(text)
    if years is None:
        return False
    following_year = int(years["first"]) + 1
    return following_year % 100 == int(years["second"]) % 100


def period_kind(text: str) -> str | None:
    """Return what a column's header names: a grain, or "label"; None if it is no period."""
    cell = tidy(text)
    if isinstance(cell, int) and cell in USUAL_YEARS:
        return "year"
    if isinstance(cell, str):
        if is_label(cell) and not moment_of(cell):
            return "label"
        for grain, pattern in _PERIOD_PATTERNS:
            if pattern.fullmatch(cell):
                return grain
    if not is_date(cell):
        return None
    has_no_day = isinstance(cell, str) and len(re.findall(r"\d+", cell)) == 1
    return "month" if has_no_day else "day"


def month_number(text: str) -> int | None:
    """Return 1 to 12 for the name of a month, in full or short."""
    return _ENGLISH_NAMES.month(text)


def _read_cell(cell: Cell, order: str) -> datetime | None:
    if isinstance(cell, date):
        return pd.Timestamp(cell).to_pydatetime(warn=False)
    if isinstance(cell, int):
        return _read_number(cell)
    if len(cell) > _LONGEST_DATE:
        return None
    for read in _TEXT_READERS:
        moment = read(cell, order)
        if moment is not None:
            return moment
    return None


def _read_number(number: int) -> datetime | None:
    """Read a spreadsheet's day number, such as 45292, or a date such as 20240131."""
    digits = str(number)
    if len(digits) == 5:
        return SERIAL_DAY_ZERO + timedelta(days=number)
    if len(digits) == 8:
        return datetime.strptime(digits, "%Y%m%d")
    return None


def _read_three_numbers(text: str, order: str) -> datetime | None:
    match = THREE_NUMBERS.fullmatch(text)
    if match is None:
        return None
    if len(match["first"]) == 4:
        order = "ymd"
    parts = dict(zip(order, match.group("first", "second", "third"), strict=True))
    year_format = "%y" if len(parts["y"]) == 2 else "%Y"
    day = datetime.strptime(f"{parts['y']} {parts['m']} {parts['d']}", f"{year_format} %m %d")
    if match["clock"] is None:
        return day
    return _parse_freely(f"{day:%Y-%m-%d} {match['clock']}", day)


def _read_numbered_period(text: str, order: str) -> datetime | None:
    for grain, pattern in _PERIOD_PATTERNS:
        match = pattern.fullmatch(text)
        if match is None:
            continue
        year = int(match["year"])
        number = int(match["number"])
        if grain == "week":
            return datetime.fromisocalendar(year, number, 1)
        if grain == "quarter":
            return datetime(year, 3 * number - 2, 1)
        return datetime(year, number, 1)
    return None


def _read_month_and_short_year(text: str, order: str) -> datetime | None:
    match = MONTH_AND_TWO_DIGITS.fullmatch(text)
    if match is None:
        return None
    return datetime.strptime(f"{match['month'][:3]} {match['digits']}", "%b %y")


def _read_words(text: str, order: str) -> datetime | None:
    """Read such text as "31 March 2024", provided that it gives both the year and the month."""
    if not re.search("[A-Za-z]", text):
        return None
    # Whatever the text leaves out is taken from the default, and so differs between these two.
    moment = _parse_freely(text, datetime(2000, 1, 1))
    if moment != _parse_freely(text, datetime(2008, 3, 1)):
        return None
    return moment


def _parse_freely(text: str, default: datetime) -> datetime:
    # dateutil warns of the names of zones that it then ignores.
    with warnings.catch_warnings(action="ignore"):
        return parser.parse(text, default=default)


# Each returns None for text of another form, and raises ValueError for an impossible date.
_TEXT_READERS = (
    _read_three_numbers,
    _read_numbered_period,
    _read_month_and_short_year,
    _read_words,
)

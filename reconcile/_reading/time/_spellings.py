"""Every way of writing a time that we can read: as a date, as a label, or as a whole number.

To add a spelling, add a pattern to `_PERIOD_PATTERNS`, or a function to `_TEXT_READERS`. The
library and the command both read it from then on. What only a whole column can show, such as
whether the day or the month is first, is settled in `_columns.py`.
"""

import calendar
import re
import warnings
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import TypeAlias

import numpy as np
import pandas as pd
from dateutil import parser

from reconcile._reading.time._grains import _DAYS_OF_EVERY_MONTH, have_same_place_in_month
from reconcile.linalg import Array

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

_PART_THEN_YEAR = re.compile(r"([QHPWM]\d+)\W+(.+)", re.IGNORECASE)
_WORD_OR_NUMBER = re.compile(r"[0-9]+|[^\W0-9]+")
_LONGEST_USUAL_STEP = 6  # Months. Days of one month, read as years, are 12 months apart.
_LONGEST_MONTH = 31
_PART_WORDS = ("q", "h", "s", "t", "p", "m", "w", "wk", "kw", "week", "month", "quarter", "period")
_ANY_NUMBER = "<number>"
_ANY_MONTH = "<month>"

_SERIALS = range(20_000, 80_000)  # The days of 1954 to 2119.
_MOST_WEEKS = 53
_LAST_DAY_AND_MONTH = 3112
_FEWEST_MONTHLY_SERIALS = 3  # Two period numbers are a month apart by chance too often.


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


def are_labels(cells: list[Cell]) -> bool:
    """Tell whether tidy cells are periods' labels, rather than dates or mistakes."""
    texts = list(dict.fromkeys(str(cell) for cell in cells))
    if all(MONTH_AND_TWO_DIGITS.fullmatch(text) for text in texts):
        return all(moment_of(text) for text in texts) and _are_days_of_months(texts)
    has_label_form = np.array([is_label(text) for text in texts])
    if not has_label_form.any():
        return False
    are_two_years = all(TWO_YEARS.fullmatch(text) for text in texts)
    if are_two_years and has_label_form.all() and len(texts) > 1:
        return True  # 2010-11 and 2011-12 are fiscal years, though each could be a month.
    has_date_form = np.array([is_date(tidy(text)) for text in texts])
    return bool(not has_date_form.all() and (has_label_form | has_date_form).all())


def in_time_order(labels: set[str]) -> tuple[list[str], bool]:
    """Sort labels by their numbers and months, with the year first. Also tell if that is sure.

    It is sure if they differ in nothing else, and it is plain which number is the year.
    """
    texts = sorted(labels)
    tokens = [_WORD_OR_NUMBER.findall(text) for text in texts]
    patterns = {tuple(map(_token_kind, parts)) for parts in tokens}
    if len(patterns) > 1:
        return sorted(texts, key=_natural_key), False
    (pattern,) = patterns
    places = [place for place, kind in enumerate(pattern) if kind in (_ANY_NUMBER, _ANY_MONTH)]
    fields = [np.array([_token_value(parts[place]) for parts in tokens]) for place in places]
    varying = [index for index, values in enumerate(fields) if np.ptp(values)]
    if not varying:
        return texts, len(texts) == 1
    marks = [pattern[place - 1] if place else "" for place in places]
    kinds = [pattern[place] for place in places]
    year = _year_field(varying, fields, marks, kinds)
    is_month_and_day = kinds == [_ANY_MONTH, _ANY_NUMBER] and marks[1] == _ANY_MONTH
    is_sure = year is not None or len(varying) == 1 or is_month_and_day
    if year is None and is_month_and_day:
        year = 0
    elif year is None:  # A number that starts again from 1 is more likely the part than the year.
        year = next((index for index in varying if fields[index].min() > 1), varying[0])
    keys = [_across_century(fields[year]), *fields]
    order = np.lexsort(keys[::-1])
    # A fiscal year may begin with any month.
    has_fiscal_months = _ANY_MONTH in pattern and "fy" in pattern
    return [texts[position] for position in order], is_sure and not has_fiscal_months


def _are_days_of_months(texts: list[str]) -> bool:
    """Tell 'Jan 15' as a day from the same as a month, by whether the months follow each other."""
    moments = [moment for moment in map(moment_of, texts) if moment is not None]
    numbers = {moment.year % 100 for moment in moments}
    if min(numbers) == 0 or max(numbers) > _LONGEST_MONTH:
        return False
    months = np.unique([12 * moment.year + moment.month for moment in moments])
    if len(months) == 1:
        return bool(re.fullmatch(r"\w+ +\d\d", texts[0]))
    usual_step = np.median(np.diff(months))
    return bool(usual_step > _LONGEST_USUAL_STEP or len(numbers) >= _DAYS_OF_EVERY_MONTH)


def _year_field(
    varying: list[int], fields: list[Array], marks: list[str], kinds: list[str]
) -> int | None:
    """Return which field is plainly the year. `marks` has the word before each."""
    for index in varying:
        has_four_digits = np.isin(fields[index], USUAL_YEARS).all()
        if has_four_digits or marks[index] in ("fy", "cy"):
            return index
    is_part_then_year = len(fields) == 2 and marks[0] in _PART_WORDS and kinds[1] == _ANY_NUMBER
    return 1 if is_part_then_year else None


def _across_century(years: Array) -> Array:
    """Put the year 00 after 99."""
    distinct = np.unique(years)
    if distinct.max() > 99 or np.diff(distinct).max(initial=0) <= 50:
        return years
    return np.where(years <= distinct[np.diff(distinct).argmax()], years + 100, years)


def _token_kind(token: str) -> str:
    if token.isdecimal():
        return _ANY_NUMBER
    if month_number(token):
        return _ANY_MONTH
    return token.lower()


def _token_value(token: str) -> float:
    return float(token) if token.isdecimal() else float(month_number(token) or 0)


def _natural_key(label: str) -> list[tuple[float, str]]:
    """Order labels of several patterns by their numbers and months, with "Q1 24" as "24 Q1"."""
    part_then_year = _PART_THEN_YEAR.fullmatch(label)
    if part_then_year:
        label = f"{part_then_year[2]} {part_then_year[1]}"
    return [
        (float(token), "") if token.isdecimal() else (month_number(token[:3]) or -1, token)
        for token in _WORD_OR_NUMBER.findall(label)
    ]


def as_timestamps(dates: pd.Index, *, must_be_dates: bool = False) -> pd.Index:
    """Read numbers as dates where they plainly are, and return anything else as it is.

    With `must_be_dates`, the caller needs a calendar, so those that could also be period numbers
    are read as dates too: 202401, 2024, and day numbers at any step.
    """
    if dates.dtype.kind not in "iuf" or (np.asarray(dates) % 1).any():
        return dates
    numbers = dates.astype(np.int64)
    if are_monthly_serials(numbers) or (must_be_dates and _all_in(numbers, _SERIALS)):
        return _from_serials(numbers)
    digits_after_year = {"%Y%m%d": 4}
    if must_be_dates:
        digits_after_year |= {"%Y%m": 2, "%Y": 0}
    for spelling, n_digits in digits_after_year.items():
        if _all_in(numbers // 10**n_digits, USUAL_YEARS):
            with suppress(ValueError):
                return pd.to_datetime(numbers.astype(str), format=spelling)
    return dates


def are_monthly_serials(numbers: pd.Index) -> bool:
    """Tell whether whole numbers are a spreadsheet's day numbers, a month or more apart."""
    if numbers.nunique() < _FEWEST_MONTHLY_SERIALS or not _all_in(numbers, _SERIALS):
        return False
    return have_same_place_in_month(_from_serials(numbers))


def count_within_years(numbers: pd.Index, most_in_a_year: int) -> bool:
    """Tell whether numbers are a year and then two digits from 01 on, as in 202401."""
    years, periods = np.divmod(np.asarray(numbers, dtype=np.int64), 100)
    return _all_in(years, USUAL_YEARS) and _all_in(periods, range(1, most_in_a_year + 1))


def restart_each_year(numbers: pd.Index) -> bool:
    """Tell whether numbers are a year and then a week, a month or a quarter: 202452, or 20244."""
    years, quarters = np.divmod(np.asarray(numbers, dtype=np.int64), 10)
    are_quarters = _all_in(years, USUAL_YEARS) and _all_in(quarters, range(1, 5))
    return count_within_years(numbers, _MOST_WEEKS) or (are_quarters and np.ptp(years) > 0)


def end_in_years(numbers: pd.Index) -> bool:
    """Tell whether numbers are a month or a day and then one of several years: 122024."""
    parts, years = np.divmod(np.asarray(numbers), 10_000)
    has_parts = len(set(parts)) > 2 and _all_in(parts, range(1, _LAST_DAY_AND_MONTH + 1))
    is_year_first = isinstance(as_timestamps(numbers), pd.DatetimeIndex)
    return has_parts and _all_in(years, USUAL_YEARS) and not is_year_first


def as_numbers(dates: pd.DatetimeIndex, example: float) -> pd.Index:
    """Write dates as whole numbers of the same form as `example`."""
    if int(example) in USUAL_YEARS:
        return dates.year.astype(np.int64)
    if int(example) in _SERIALS:
        return (dates - SERIAL_DAY_ZERO).days
    spelling = "%Y%m" if example < 10**6 else "%Y%m%d"
    return dates.strftime(spelling).astype(np.int64)


def _from_serials(numbers: pd.Index) -> pd.DatetimeIndex:
    return pd.to_datetime(numbers, unit="D", origin=SERIAL_DAY_ZERO)


def _all_in(numbers: pd.Index, allowed: range) -> bool:
    return bool(numbers.min() >= allowed.start and numbers.max() < allowed.stop)

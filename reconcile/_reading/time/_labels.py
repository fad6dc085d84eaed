"""Periods that have a name but no place on the calendar, such as FY24 or Week 7."""

import re

import numpy as np

from reconcile._reading.time._spellings import (
    MONTH_AND_TWO_DIGITS,
    TWO_YEARS,
    USUAL_YEARS,
    Cell,
    is_date,
    is_label,
    moment_of,
    month_number,
    tidy,
)
from reconcile.linalg import Array

_PART_THEN_YEAR = re.compile(r"([QHPWM]\d+)\W+(.+)", re.IGNORECASE)
_WORD_OR_NUMBER = re.compile(r"[0-9]+|[^\W0-9]+")
_LONGEST_USUAL_STEP = 6  # Months. Days of one month, read as years, are 12 months apart.
_DAYS_OF_EVERY_MONTH = 28
_LONGEST_MONTH = 31
_PART_WORDS = ("q", "h", "s", "t", "p", "m", "w", "wk", "kw", "week", "month", "quarter", "period")
_NUMBER = "<number>"
_MONTH = "<month>"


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
    places = [place for place, kind in enumerate(pattern) if kind in (_NUMBER, _MONTH)]
    fields = [np.array([_token_value(parts[place]) for parts in tokens]) for place in places]
    varying = [index for index, values in enumerate(fields) if np.ptp(values)]
    if not varying:
        return texts, len(texts) == 1
    marks = [pattern[place - 1] if place else "" for place in places]
    kinds = [pattern[place] for place in places]
    year = _year_field(varying, fields, marks, kinds)
    is_month_and_day = kinds == [_MONTH, _NUMBER] and marks[1] == _MONTH
    is_sure = year is not None or len(varying) == 1 or is_month_and_day
    if year is None and is_month_and_day:
        year = 0
    elif year is None:  # A number that starts again from 1 is more likely the part than the year.
        year = next((index for index in varying if fields[index].min() > 1), varying[0])
    keys = [_across_century(fields[year]), *fields]
    order = np.lexsort(keys[::-1])
    # A fiscal year may begin with any month.
    has_fiscal_months = _MONTH in pattern and "fy" in pattern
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
    is_part_then_year = len(fields) == 2 and marks[0] in _PART_WORDS and kinds[1] == _NUMBER
    return 1 if is_part_then_year else None


def _across_century(years: Array) -> Array:
    """Put the year 00 after 99."""
    distinct = np.unique(years)
    if distinct.max() > 99 or np.diff(distinct).max(initial=0) <= 50:
        return years
    return np.where(years <= distinct[np.diff(distinct).argmax()], years + 100, years)


def _token_kind(token: str) -> str:
    if token.isdecimal():
        return _NUMBER
    if month_number(token):
        return _MONTH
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

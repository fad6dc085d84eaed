"""Periods that have a name but no place on the calendar, such as FY24 or Week 7."""

import re

import numpy as np

from reconcile._time._spellings import (
    MONTH_AND_TWO_DIGITS,
    TWO_YEARS,
    Cell,
    is_date,
    is_label,
    moment_of,
    month_number,
    tidy,
)

_PART_THEN_YEAR = re.compile(r"([QHPWM]\d+)\W+(.+)", re.IGNORECASE)
_WORD_OR_NUMBER = re.compile(r"[0-9]+|[^\W0-9]+")
_LONGEST_USUAL_STEP = 6  # Months. Days of one month, read as years, are 12 months apart.
_DAYS_OF_EVERY_MONTH = 28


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


def sort_key(label: str) -> list[tuple[int, str]]:
    """Order labels by their numbers, with the year first, and months by their names."""
    return [_token_key(token) for token in _tokens(label)]


def show_their_order(labels: list[str]) -> bool:
    """Tell whether `sort_key` can be trusted: the labels differ only in numbers and months."""
    patterns = {_pattern(label) for label in labels}
    if len(patterns) > 1:
        return False
    (pattern,) = patterns
    # A fiscal year may begin with any month.
    return not ("<month>" in pattern and "fy" in pattern)


def _are_days_of_months(texts: list[str]) -> bool:
    """Tell 'Jan 15' as a day from the same as a month, by whether the months follow each other."""
    moments = [moment for moment in map(moment_of, texts) if moment is not None]
    numbers = {moment.year % 100 for moment in moments}
    if min(numbers) == 0 or max(numbers) > 31:
        return False
    months = np.unique([12 * moment.year + moment.month for moment in moments])
    if len(months) == 1:
        return not any(mark in texts[0] for mark in "-'")
    usual_step = np.median(np.diff(months))
    return bool(usual_step > _LONGEST_USUAL_STEP or len(numbers) >= _DAYS_OF_EVERY_MONTH)


def _tokens(label: str) -> list[str]:
    """Split a label into its words and numbers, with its year in front."""
    part_then_year = _PART_THEN_YEAR.fullmatch(label)
    if part_then_year:
        label = f"{part_then_year[2]} {part_then_year[1]}"
    tokens = _WORD_OR_NUMBER.findall(label)
    if len(tokens) > 2 or (tokens and month_number(tokens[0])):
        years = [token for token in tokens if re.fullmatch(r"(19|20)\d\d", token)]
        return years[:1] + tokens
    return tokens


def _token_key(token: str) -> tuple[int, str]:
    if token.isdecimal():
        return int(token), ""
    return month_number(token[:3]) or -1, token


def _pattern(label: str) -> tuple[str, ...]:
    """Return a label's words, with a mark in place of each number and each month."""
    pattern = []
    for token in _WORD_OR_NUMBER.findall(label):
        if token.isdecimal():
            pattern.append("<number>")
        elif month_number(token):
            pattern.append("<month>")
        else:
            pattern.append(token.lower())
    return tuple(pattern)

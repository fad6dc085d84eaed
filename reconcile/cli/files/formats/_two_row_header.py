"""Joins a header of two rows, with years above months or quarters, as pivot tables write it.

The keys may be named in either row. Both of these become "shop, Nov 2024, Dec 2024, Jan 2025":

    Sales, 2024,    , 2025          shop, 2024,    , 2025
    shop,  Nov,  Dec, Jan               , Nov,  Dec, Jan
"""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

from reconcile._schema import is_total, subtotal_of
from reconcile._time import month_number, period_kind
from reconcile.cli.files._sheet import header_text

_QUARTER = re.compile(r"(?:Q|Qtr|Quarter) ?([1-4])", re.IGNORECASE)
_FISCAL_YEAR = re.compile(r"FY ?\d{2,4}([-/]\d{2,4})?|\d{4}[-/]\d{2,4}", re.IGNORECASE)


class Header(NamedTuple):
    """A cell for each column, and the positions of the header's first and last rows."""

    names: Sequence[object]
    first_row: int
    last_row: int


def whole_header(rows: Sequence[Sequence[object]], key_row: int) -> Header:
    """Return the header that the row with the keys' names is part of: one row, or two."""
    for top in (key_row - 1, key_row):
        if top < 0 or top + 1 >= len(rows):
            continue
        names = _join(rows[top], rows[top + 1], keys_are_above=top == key_row)
        if names is not None:
            return Header(names, top, top + 1)
    return Header(rows[key_row], key_row, key_row)


def _join(
    upper_row: Sequence[object], lower_row: Sequence[object], *, keys_are_above: bool
) -> list[str] | None:
    """Return a name for each column, or None if no month or quarter stands under a year."""
    pairs = list(
        zip_longest(map(header_text, upper_row), map(header_text, lower_row), fillvalue="")
    )
    names = []
    has_periods = False
    for (above, below), year in zip(pairs, _years(pairs), strict=True):
        quarter = _QUARTER.fullmatch(below)
        if year and quarter:
            names.append(f"{year} Q{quarter[1]}")
            has_periods = True
        elif year and month_number(below):
            names.append(f"{below} {year}")
            has_periods = True
        elif year and is_total(below):
            names.append(f"{year} {below}")
        elif keys_are_above:
            names.append(above or below)
        elif is_total(above) or subtotal_of(above):
            names.append(below or above)
        else:  # What stands above the keys is a caption, such as "Sum of sales".
            names.append(below)
    if not has_periods:
        return None
    return names


def _years(pairs: list[tuple[str, str]]) -> list[str]:
    """Return the year over each column, or "". A year reaches over the blank cells to its right."""
    years = []
    current = ""
    for above, _ in pairs:
        if period_kind(above) == "year" or _FISCAL_YEAR.fullmatch(above):
            current = above
        elif above:
            current = ""
        years.append(current)
    are_fiscal = _run_past_december(years, [below for _, below in pairs])
    return [_marked_if_fiscal(year, are_fiscal) for year in years]


def _run_past_december(years: list[str], lower_row: list[str]) -> bool:
    """Tell whether January follows December under one year, which must then be a fiscal one."""
    months = [
        (year, month_number(below))
        for year, below in zip(years, lower_row, strict=True)
        if year and month_number(below)
    ]
    return any(
        year == next_year and month == 12 and next_month == 1
        for (year, month), (next_year, next_month) in pairwise(months)
    )


def _marked_if_fiscal(year: str, are_fiscal: bool) -> str:
    """Put "FY" before a fiscal year, so that its months are not taken for a calendar year's."""
    if not year[:1].isdecimal():
        return year
    spans_two_years = not year.isdecimal()
    if are_fiscal or spans_two_years:
        return f"FY{year}"
    return year

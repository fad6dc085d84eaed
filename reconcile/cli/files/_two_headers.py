"""Headers of two rows, with years above months or quarters, as pivot tables write them."""

import re
from itertools import pairwise, zip_longest
from typing import Any

from reconcile._messages import warn
from reconcile._schema import is_total, subtotal_of
from reconcile.cli.files._dates import month_number, period_kind
from reconcile.cli.files._sheets import header_text

_QUARTER = re.compile(r"(?:Q|Qtr|Quarter) ?([1-4])", re.IGNORECASE)
_FISCAL_YEAR = re.compile(r"FY ?\d{2,4}([-/]\d{2,4})?|\d{4}[-/]\d{2,4}", re.IGNORECASE)


def whole_header(name: str, rows: list[list[Any]], at: int) -> tuple[list[Any], int]:
    """Return the header that the row `at` is part of, and the place of its last row."""
    for top in range(max(at - 1, 0), min(at + 1, len(rows) - 1)):
        if joined := _joined(rows[top], rows[top + 1], keys_are_above=top == at):
            warn(f"{name}: lines {top + 1} and {top + 2} are one header, with years above.")
            return joined, top + 1
    return rows[at], at


def _joined(upper: list[Any], lower: list[Any], *, keys_are_above: bool) -> list[str] | None:
    cells = list(zip_longest(map(header_text, upper), map(header_text, lower), fillvalue=""))
    names, n_periods = [], 0
    for (above, below), year in zip(cells, _years(cells), strict=True):
        quarter = _QUARTER.fullmatch(below)
        if year and (quarter or month_number(below)):
            names.append(f"{year} Q{quarter[1]}" if quarter else f"{below} {year}")
            n_periods += 1
        elif year and is_total(below):
            names.append(f"{year} {below}")
        elif keys_are_above:
            names.append(above or below)
        else:
            names.append(below or above * bool(is_total(above) or subtotal_of(above)))
    return names if n_periods else None


def _years(cells: list[tuple[str, str]]) -> list[str]:
    """Return the year over each column, or "". Years that run from December on are fiscal."""
    years = [""]
    for above, _ in cells:
        is_year = period_kind(above) == "year" or _FISCAL_YEAR.fullmatch(above)
        years.append(above if is_year else "" if above else years[-1])
    years = years[1:]
    months = [
        (year, month)
        for year, (_, below) in zip(years, cells, strict=True)
        if year and (month := month_number(below))
    ]
    is_fiscal = any(one == (other[0], 12) and other[1] == 1 for one, other in pairwise(months))
    return [
        f"FY{year}" if year[:1].isdecimal() and (is_fiscal or not year.isdecimal()) else year
        for year in years
    ]

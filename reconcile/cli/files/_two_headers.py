"""Headers of two rows, with years above months or quarters, as pivot tables write them."""

import re
from itertools import zip_longest
from typing import Any

from reconcile._messages import warn
from reconcile.cli.files._dates import period_kind
from reconcile.cli.files._keys import is_total, subtotal_of
from reconcile.cli.files._sheets import header_text

_QUARTER = re.compile(r"(?:Q|Qtr|Quarter) ?([1-4])", re.IGNORECASE)


def whole_header(name: str, rows: list[list[Any]], at: int) -> tuple[list[Any], int]:
    """Return the header that the row `at` is part of, and the place of its last row."""
    for top in range(max(at - 1, 0), min(at + 1, len(rows) - 1)):
        if joined := _joined(rows[top], rows[top + 1], keys_are_above=top == at):
            warn(f"{name}: lines {top + 1} and {top + 2} are one header, with years above.")
            return joined, top + 1
    return rows[at], at


def _joined(upper: list[Any], lower: list[Any], *, keys_are_above: bool) -> list[str] | None:
    names, year, n_periods = [], None, 0
    for above, below in zip_longest(map(header_text, upper), map(header_text, lower), fillvalue=""):
        if above:
            year = above if period_kind(above) == "year" else None
        quarter = _QUARTER.fullmatch(below)
        if year and (quarter or (below.isalpha() and period_kind(f"{below} {year}") == "month")):
            names.append(f"{year} Q{quarter[1]}" if quarter else f"{below} {year}")
            n_periods += 1
        elif year and is_total(below):
            names.append(f"{year} {below}")
        elif keys_are_above:
            names.append(above or below)
        else:
            names.append(below or above * bool(is_total(above) or subtotal_of(above)))
    return names if n_periods else None

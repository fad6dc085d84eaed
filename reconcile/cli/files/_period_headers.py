"""The headers under which a plan's figures stand."""

import re

from reconcile._reading import subtotal_of
from reconcile._reading.time import period_kind

# How `Period.name` heads a period of a grain that has no word, and a fiscal year.
OTHER_GRAIN = re.compile(r"(?P<grain>\S+) from (?P<start>\d{4}-\d\d-\d\d[ \d:]*)")
MONTH_RANGE = re.compile(
    r"(?P<first>[a-z]+) (?P<first_year>\d{4}) ?(?:to|-|–) ?(?P<last>[a-z]+) (?P<last_year>\d{4})",
    re.IGNORECASE,
)


def is_period_header(name: str) -> bool:
    """Tell such as "2025-01-01", "2025 Total" or a period's number from such as "Q4 comment"."""
    name = subtotal_of(name) or name
    if not re.search(r"\d", name):
        return False
    is_other_period = OTHER_GRAIN.fullmatch(name) or MONTH_RANGE.fullmatch(name)
    return bool(period_kind(name) or name.removeprefix("-").isdecimal() or is_other_period)

"""The phrases that errors and warnings share, and the checks of simple arguments."""

import difflib
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np

_MOST_LISTED = 6
_MOST_COMPARED = 2000  # Comparing a word with each of a million names would take minutes.


def listed(items: Iterable[Any], limit: int = _MOST_LISTED) -> str:
    """Quote the first few items, and count the rest: "'A', 'B' and 3 more"."""
    items = list(items)
    quoted = ", ".join(_quoted(item) for item in items[:limit])
    if len(items) <= limit:
        return quoted
    return f"{quoted} and {len(items) - limit:,} more"


def counted(count: int, noun: str) -> str:
    """Return a number with its noun: "1 row", "2 rows", "2 series"."""
    if count == 1 or noun == "series":
        return f"{count:,} {noun}"
    return f"{count:,} {noun}s"


def shown(moment: object) -> str:
    """Spell a date for a message, without a time of day of midnight."""
    return str(moment).removesuffix(" 00:00:00")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" if one of `choices` is close to `word`, and else ""."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), list(by_lower_case)[:_MOST_COMPARED], n=1)
    if not close:
        return ""
    return f" Did you mean {by_lower_case[close[0]]!r}?"


def _quoted(item: object) -> str:
    if isinstance(item, str):
        return repr(str(item))  # NumPy's strings would show their type.
    return repr(item)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    is_scalar = value is None or isinstance(value, str | Integral | np.generic)
    if not is_scalar or value not in choices:
        raise ValueError(f"{name} must be one of {listed(choices, 20)}; got {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise unless it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        is_table = len(getattr(value, "shape", ())) > 0
        given = f"a {type(value).__name__}" if is_table else repr(value)
        raise ValueError(f"{name} must be a whole number of at least {least}; got {given}.")
    return int(value)

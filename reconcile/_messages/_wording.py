"""How errors and warnings are worded: their shared phrases, and the arguments that they name.

A message is a string, worded for Python. What `setting` and `advice` return keeps its parts through
`+`, but not through an f-string or `join`::

    f"{names} have no rows. " + advice("If they are zero, pass ", setting("absent", "zero"), ".")
"""

import difflib
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

_MOST_LISTED = 6
_MOST_COMPARED = 2000  # Comparing a word with each of a million names would take minutes.


class Setting(NamedTuple):
    """An argument's `name`, and its `value`, which is `...` where only the argument is meant."""

    name: str
    value: object

    def __str__(self) -> str:
        if self.value is ...:
            return f"{self.name}="
        return f"{self.name}={self.value!r}"


class _Advice(NamedTuple):
    """Words that are of no use to someone who lacks one of the settings among their `parts`."""

    parts: tuple["_Part", ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


_Part: TypeAlias = str | Setting | _Advice
_Spelling: TypeAlias = Callable[[Setting], str | None]


class _Text(str):
    """A string that knows its `parts`."""

    parts: tuple[_Part, ...]

    def __new__(cls, *parts: _Part) -> "_Text":
        text = super().__new__(cls, "".join(map(str, parts)))
        text.parts = parts
        return text

    def __add__(self, other: str) -> "_Text":
        return _Text(*_parts_of([self, other]))

    def __radd__(self, other: str) -> "_Text":
        return _Text(*_parts_of([other, self]))

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """A stored message is plain text."""
        return str, (str(self),)


def setting(name: str, value: object = ...) -> str:
    """Name an argument, as in "closed=", or with a value, as in "absent='zero'"."""
    return _Text(Setting(name, value))


def advice(*words: str) -> str:
    """Join some words, which a front leaves out if it lacks a setting that they name."""
    return _Text(_Advice(_parts_of(words)))


def add_context(message: BaseException, *, before: str = "", after: str = "") -> None:
    """Put words around an error or a warning, in place."""
    message.args = (before + _text_of(message) + after,)


def spelt(message: BaseException, spelling: _Spelling) -> str:
    """Word an error or a warning for a front, whose `spelling` is None for what it lacks."""
    return "".join(_spelt(part, spelling) for part in _parts_of([_text_of(message)]))


def _spelt(part: _Part, spelling: _Spelling) -> str:
    if isinstance(part, Setting):
        return spelling(part) or str(part)
    if isinstance(part, _Advice):
        if not all(spelling(inner) for inner in part.parts if isinstance(inner, Setting)):
            return ""
        return "".join(_spelt(inner, spelling) for inner in part.parts)
    return part


def _text_of(message: BaseException) -> str:
    if len(message.args) == 1 and isinstance(message.args[0], _Text):
        return message.args[0]
    return str(message)


def _parts_of(texts: Iterable[str]) -> tuple[_Part, ...]:
    parts: list[_Part] = []
    for text in texts:
        if isinstance(text, _Text):
            parts += text.parts
        else:
            parts.append(text)
    return tuple(parts)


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

"""Messages that remember which arguments they name, so that each front can spell those its way.

A message is a string, worded for Python. What `setting` and `advice` return keeps its parts through
`+`, but not through an f-string or `join`::

    f"{names} have no rows. " + advice("If they are zero, pass ", setting("absent", "zero"), ".")
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias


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
        parts += text.parts if isinstance(text, _Text) else [text]
    return tuple(parts)

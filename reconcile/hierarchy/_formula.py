"""The formula grammar: `/` nests, `*` crosses, `/` binds tighter, and brackets group.

crossed = nested ("*" nested)*
nested  = term ("/" term)*
term    = key | "(" crossed ")"
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from reconcile._messages import listed, suggestion

Level = tuple[str, ...]  # The keys that a level's nodes have. The total has none.

_TOKEN = re.compile(
    r"""
    `[^`]*`                                # A name in backticks.
    | [/*()`]                              # An operator, a bracket, or a stray backtick.
    | [^/*()`\s] (?:[^/*()`]*[^/*()`\s])?  # A bare name, which may have spaces inside.
    """,
    re.VERBOSE,
)
_OTHER_OPERATORS = re.compile(r"[+:,>|~\\ ]")  # What people try in place of ours.
_DEEPEST_BRACKETS = 50  # Far more than any real formula has, and within Python's recursion limit.
_MOST_LEVELS = 4096  # Twelve crossed keys. Each further one doubles the levels, and the memory.
_CHARACTERS_SHOWN = 60
_MOST_COLUMNS_LISTED = 20


def parse_formula(formula: str, columns: Sequence[str]) -> list[Level]:
    """Return the keys of each level, from the total to the bottom.

    >>> parse_formula("state/zone * purpose", ["state", "zone", "purpose"])[:4]
    [(), ('state',), ('state', 'zone'), ('purpose',)]
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'state/zone * purpose'; got {formula!r}.")
    return _Parser(formula, columns).parse()


def formula_keys(formula: str) -> list[str]:
    """Return the columns that a formula names, before any table is at hand."""
    names = [token.strip("`") for token in _TOKEN.findall(formula) if token not in "/*()`"]
    return list(parse_formula(formula, names)[-1])


class _Token(NamedTuple):
    """A piece of a formula, and where it starts. The text of the formula's end is empty."""

    start: int
    text: str


class _Parser:
    """Reads one formula, with a method for each rule of the grammar.

    Each rule returns its levels, from the total to the finest. `depth` counts the open brackets.
    """

    def __init__(self, formula: str, columns: Sequence[str]) -> None:
        self._formula = formula
        self._columns = columns
        self._tokens = [_Token(match.start(), match.group()) for match in _TOKEN.finditer(formula)]
        self._tokens.append(_Token(len(formula), ""))
        self._n_read = 0
        self._used_keys: set[str] = set()

    @property
    def _next(self) -> _Token:
        return self._tokens[self._n_read]

    def parse(self) -> list[Level]:
        levels = self._crossed(depth=0)
        if self._next.text == ")":
            self._fail("This bracket closes nothing.")
        if self._next.text:
            self._fail("Expected '/' or '*'.")
        return levels

    def _accept(self, text: str) -> bool:
        """Move past the next token if it is `text`, and tell whether it was."""
        if self._next.text != text:
            return False
        self._n_read += 1
        return True

    def _crossed(self, depth: int) -> list[Level]:
        levels = self._nested(depth)
        while self._accept("*"):
            right_levels = self._nested(depth)
            if len(levels) * len(right_levels) > _MOST_LEVELS:
                self._fail(f"This makes over {_MOST_LEVELS} levels. Nest some keys with '/'.")
            levels = [left + right for right in right_levels for left in levels]
        return levels

    def _nested(self, depth: int) -> list[Level]:
        levels = self._term(depth)
        while self._accept("/"):
            finest = levels[-1]
            levels += [finest + inner for inner in self._term(depth)[1:]]
        return levels

    def _term(self, depth: int) -> list[Level]:
        if not self._accept("("):
            return [(), (self._key(),)]
        if depth >= _DEEPEST_BRACKETS:
            self._fail("The brackets nest too deeply.")
        levels = self._crossed(depth + 1)
        if not self._accept(")"):
            self._fail("Expected a closing bracket.")
        return levels

    def _key(self) -> str:
        text = self._next.text
        if text == "`":
            self._fail("This backtick is never closed.")
        if text in ("", "/", "*", ")"):
            self._fail("Expected the name of a key column.")
        name = text.strip("`")
        if name not in self._columns:
            hint = suggestion(name, self._columns)
            if _OTHER_OPERATORS.search(name):
                hint = " Join keys with '/' to nest them, or with '*' to cross them."
            columns = listed(self._columns, _MOST_COLUMNS_LISTED)
            self._fail(f"There is no such column.{hint} The columns are {columns}.")
        if name in self._used_keys:
            self._fail(f"{name!r} is used twice. Write 'a/(b * c)' to nest two keys in one.")
        self._used_keys.add(name)
        self._n_read += 1
        return name

    def _fail(self, problem: str) -> NoReturn:
        """Raise an error that shows the formula, and points at the next token."""
        position, text = self._next
        where = "at its end"
        if text:
            where = f"at {text[:_CHARACTERS_SHOWN]!r} (character {position + 1})"
        start = max(0, position - _CHARACTERS_SHOWN)
        excerpt = re.sub(r"\s", " ", self._formula[start : position + _CHARACTERS_SHOWN])
        pointer = " " * (position - start) + "^"
        raise ValueError(f"The formula is wrong {where}. {problem}\n    {excerpt}\n    {pointer}")

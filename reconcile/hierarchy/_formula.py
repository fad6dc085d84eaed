"""The formula grammar: `/` nests, `*` crosses, `/` binds tighter, brackets group."""

import re
from collections.abc import Sequence
from typing import NoReturn

from reconcile._messages import listed, suggestion

Level = tuple[str, ...]

_TOKEN = re.compile(r"`[^`]*`|[/*()`]|[^/*()`\s](?:[^/*()`]*[^/*()`\s])?")
_DEEPEST = 50
_MOST_LEVELS = 4096
_SHOWN = 60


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


class _Parser:
    def __init__(self, formula: str, columns: Sequence[str]) -> None:
        self._formula, self._columns = formula, columns
        self._tokens = [(match.start(), match.group()) for match in _TOKEN.finditer(formula)]
        self._tokens.append((len(formula), ""))
        self._next = 0
        self._used: set[str] = set()

    def parse(self) -> list[Level]:
        levels = self._crossed(0)
        if self._tokens[self._next][1]:
            unmatched = self._tokens[self._next][1] == ")"
            self._fail("This bracket closes nothing." if unmatched else "Expected '/' or '*'.")
        return levels

    def _accept(self, token: str) -> bool:
        found = self._tokens[self._next][1] == token
        self._next += found
        return found

    def _crossed(self, depth: int) -> list[Level]:
        levels = self._nested(depth)
        while self._accept("*"):
            right = self._nested(depth)
            if len(levels) * len(right) > _MOST_LEVELS:
                self._fail(f"This makes over {_MOST_LEVELS} levels. Nest some keys with '/'.")
            levels = [one + other for other in right for one in levels]
        return levels

    def _nested(self, depth: int) -> list[Level]:
        levels = self._term(depth)
        while self._accept("/"):
            levels = levels + [levels[-1] + inner for inner in self._term(depth)[1:]]
        return levels

    def _term(self, depth: int) -> list[Level]:
        if not self._accept("("):
            return [(), (self._key(),)]
        if depth >= _DEEPEST:
            self._fail("The brackets nest too deeply.")
        levels = self._crossed(depth + 1)
        if not self._accept(")"):
            self._fail("Expected a closing bracket.")
        return levels

    def _key(self) -> str:
        token = self._tokens[self._next][1]
        if token == "`":
            self._fail("This backtick is never closed.")
        if token in ("", "/", "*", ")"):
            self._fail("Expected the name of a key column.")
        name = token.strip("`")
        if name not in self._columns:
            hint = suggestion(name, self._columns)
            if re.search(r"[+:,>|~\\ ]", name):
                hint = " Join keys with '/' to nest them, or with '*' to cross them."
            self._fail(
                f"There is no such column.{hint} The columns are {listed(self._columns, 20)}."
            )
        if name in self._used:
            self._fail(f"{name!r} is used twice. Write 'a/(b * c)' to nest two keys in one.")
        self._used.add(name)
        self._next += 1
        return name

    def _fail(self, problem: str) -> NoReturn:
        position, token = self._tokens[self._next]
        start = max(0, position - _SHOWN)
        shown = re.sub(r"\s", " ", self._formula[start : position + _SHOWN])
        where = f"at {token[:_SHOWN]!r} (character {position + 1})" if token else "at its end"
        raise ValueError(
            f"The formula is wrong {where}. {problem}\n    {shown}\n    {' ' * (position - start)}^"
        )

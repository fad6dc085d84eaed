"""Finds the nodes, and what each one sums, from key columns and a formula.

In a formula `/` nests, `*` crosses, `/` binds tighter, and brackets group:

    crossed = nested ("*" nested)*
    nested  = term ("/" term)*
    term    = key | "(" crossed ")"
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from reconcile._messages import listed, suggestion
from reconcile._typing import Keys
from reconcile.exceptions import InputError
from reconcile.hierarchy._key_codes import (
    NULL,
    KeyCodes,
    encode_keys,
    first_rows,
    group_ids,
    key_columns,
)
from reconcile.hierarchy._labels import made_unique
from reconcile.linalg import Array, Sparse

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


class KeyedNodes(NamedTuple):
    """The nodes that some keys give, with the upper ones first. `find_nodes` makes it.

    Attributes
    ----------
    aggregation : sparse matrix of shape (upper, bottom)
    keys : KeyCodes
        The keys of every node. Those that a node sums over are NULL.
    levels : dict
        The positions of each level's nodes, top first.
    """

    aggregation: Sparse
    keys: KeyCodes
    levels: dict[str, Array]


def read_keys(keys: Keys, formula: str | None) -> tuple[KeyCodes, list[Level]]:
    """Return the codes of the columns that a formula uses, and its levels.

    Without a formula, all the columns nest in their order.
    """
    columns = key_columns(keys)
    names = list(columns)
    if not names or not len(columns[names[0]]):
        raise ValueError("keys is empty. It needs a key column, and a row for each bottom series.")
    if formula is None:
        levels = [tuple(names[:depth]) for depth in range(len(names) + 1)]
    else:
        levels = parse_formula(formula, names)
    return encode_keys(columns, levels[-1]), levels


def find_nodes(keys: KeyCodes, levels: list[Level], drop_duplicates: bool) -> KeyedNodes:
    """Return the nodes of every level. The rows of `keys` may repeat, and may include aggregates.

    `drop_duplicates` keeps only the finest of the nodes that sum the same leaves.
    """
    keys = keys.take(first_rows(group_ids(keys.codes)))
    _require_bottom_series(keys)
    leaves = np.flatnonzero(~_is_refined(keys.codes))
    # Which keys each level has, with shape (levels, keys).
    keys_by_level = np.array([[name in level for name in keys.columns] for level in levels])

    sums_by_level = []
    codes_by_level = []
    for is_level_key in keys_by_level[:-1]:
        sums, codes = _level_nodes(keys.codes, leaves, is_level_key, keys_by_level)
        sums_by_level.append(sums)
        codes_by_level.append(codes)
    codes_by_level.append(keys.codes[:, leaves])
    aggregation = sparse.vstack(sums_by_level, format="csr")
    node_keys = keys._replace(codes=np.hstack(codes_by_level))
    level_of_node = np.repeat(np.arange(len(levels)), [codes.shape[1] for codes in codes_by_level])

    if drop_duplicates:
        is_kept = _is_finest_copy(aggregation)
        aggregation = aggregation[is_kept[: aggregation.shape[0]]]
        node_keys = node_keys.take(is_kept)
        level_of_node = level_of_node[is_kept]
    return KeyedNodes(aggregation, node_keys, _positions_by_level(levels, level_of_node))


def _require_bottom_series(keys: KeyCodes) -> None:
    """Raise if no row has any key, so that each of them is the grand total."""
    if np.any(keys.codes != NULL):
        return
    columns = f"key column {listed(keys.columns)} is"
    if len(keys.columns) > 1:
        columns = f"key columns {listed(keys.columns)} are"
    # Values that no code points to were read as blanks or as markers of a total.
    if any(len(values) for values in keys.values):
        cause = "blank or marked as a total in every row"
        advice = "Add the rows of the series below the total"
    else:
        cause = "empty in every row"
        advice = "Fill in each row's series"
    raise InputError(
        f"The {columns} {cause}, so there is no bottom series. {advice}, or use other columns as "
        "keys.",
        kind="empty_keys",
        subject=list(keys.columns),
    )


def _positions_by_level(levels: list[Level], level_of_node: Array) -> dict[str, Array]:
    """Name the levels that have any nodes, and give their positions. `level_of_node` is sorted."""
    names = made_unique(["/".join(level) or "total" for level in levels])
    edges = np.searchsorted(level_of_node, np.arange(len(levels) + 1))
    positions = {}
    for name, start, stop in zip(names, edges[:-1], edges[1:], strict=True):
        if stop > start:
            positions[name] = np.arange(start, stop)
    return positions


def _is_refined(codes: Array) -> Array:
    """Mark the rows for which another row has the same keys and more. They are aggregates."""
    is_filled = codes != NULL
    is_refined = np.zeros(codes.shape[1], dtype=bool)
    if is_filled.all():
        return is_refined
    # A pattern is a set of keys that are filled. There are few, however many rows there are.
    pattern_of_row = group_ids(is_filled.astype(np.int8))
    patterns = is_filled[:, first_rows(pattern_of_row)].T
    for index, pattern in enumerate(patterns):
        is_finer = patterns[:, pattern].all(axis=1) & (patterns.sum(axis=1) > pattern.sum())
        if is_finer.any():
            ids = group_ids(codes[pattern])
            has_pattern = pattern_of_row == index
            is_refined[has_pattern] = np.isin(ids[has_pattern], ids[is_finer[pattern_of_row]])
    return is_refined


def _level_nodes(
    codes: Array, leaves: Array, is_level_key: Array, keys_by_level: Array
) -> tuple[Sparse, Array]:
    """Return one level's sums, of shape (its nodes, leaves), and codes, of shape (keys, its nodes).

    `codes` has the table's distinct rows, of which those at `leaves` are the bottom series.
    """
    node_of_row = group_ids(codes[is_level_key])
    node_codes = codes[:, first_rows(node_of_row)].astype(np.int32, copy=False)
    node_codes[~is_level_key] = NULL
    node_of_leaf = node_of_row[leaves]
    is_kept = np.zeros(node_codes.shape[1], dtype=bool)
    is_kept[node_of_leaf] = True
    if codes.min() == NULL:
        # A branch that ends early would otherwise repeat its leaf, or a node further up.
        ends_here = np.all(codes[~is_level_key][:, leaves] == NULL, axis=0)
        is_kept[node_of_leaf[ends_here]] = False
        for is_coarser_key in _coarser_levels(is_level_key, keys_by_level):
            is_kept &= np.any(node_codes[is_level_key & ~is_coarser_key] != NULL, axis=0)

    n_leaves = len(leaves)
    entries = (np.ones(n_leaves), node_of_leaf, np.arange(n_leaves + 1, dtype=np.int32))
    sums = sparse.csc_array(entries, shape=(len(is_kept), n_leaves)).tocsr()
    if is_kept.all():
        return sums, node_codes
    return sums[is_kept], node_codes[:, is_kept]


def _coarser_levels(is_level_key: Array, keys_by_level: Array) -> Array:
    """Return the rows of `keys_by_level` that have only part of a level's keys, and no others."""
    has_other_keys = keys_by_level[:, ~is_level_key].any(axis=1)
    has_fewer_keys = keys_by_level.sum(axis=1) < is_level_key.sum()
    return keys_by_level[has_fewer_keys & ~has_other_keys]


def _is_finest_copy(aggregation: Sparse) -> Array:
    """Mark the last of each set of nodes that have the same leaves. The upper nodes come first.

    Each leaf gets 128 random bits, and a node's fingerprint is the sum of those of its leaves.
    """
    rng = np.random.default_rng(0)
    of_leaves = rng.integers(2**64, size=(aggregation.shape[1], 2), dtype=np.uint64)
    of_upper = np.add.reduceat(of_leaves[aggregation.indices], aggregation.indptr[:-1], axis=0)
    last_node_first = np.vstack([of_upper, of_leaves])[::-1]
    _, first_copies = np.unique(last_node_first, axis=0, return_index=True)
    is_kept = np.zeros(len(last_node_first), dtype=bool)
    is_kept[first_copies] = True
    return is_kept[::-1]

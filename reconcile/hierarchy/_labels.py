"""What the nodes and the levels are called, and which of them a user means.

A pivot's labels have one or more *parts*: the levels of a pandas MultiIndex, or the values that
polars joins as `{"NY",1}`. Each part is matched to a key by its name, or else by its values. The
keys that are found must tell the bottom series apart, and the other parts are then ignored.
"""

import csv
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product, zip_longest
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import Table, label_text, label_texts, read_table, repeated, require_width
from reconcile._messages import counted, listed, suggestion
from reconcile._typing import NodeKey, TableLike
from reconcile.exceptions import InputError
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.linalg import Array, Constraints

_MOST_LEVELS_LISTED = 20

_Texts = Sequence[str | None]  # A value for each column or each series. None is a null.


class Labels:
    """The names of a hierarchy's nodes and levels. Each hierarchy makes one.

    Parameters
    ----------
    constraints : Constraints
    names, levels : callable
        Return the nodes' names, and `{level: positions}`. They are called on first use, since a
        million names cost more than a solve.
    is_named : bool
        Whether the names mean something to the user. If not, frames are read by position.
    keys : KeyCodes, optional
        The keys of every node, if the names were made from keys.
    """

    def __init__(
        self,
        constraints: Constraints,
        names: Callable[[], Iterable[str]],
        levels: Callable[[], dict[str, Array]],
        *,
        is_named: bool = True,
        keys: KeyCodes | None = None,
    ) -> None:
        self._n_nodes = constraints.n_nodes
        self._bottom = constraints.bottom
        self._make_names = names
        self._make_levels = levels
        self.is_named = is_named
        self.keys = keys

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A unique name for each node."""
        return tuple(self._make_names())

    @cached_property
    def index(self) -> pd.Index:
        """The names, in a form that is quick to search."""
        return pd.Index(self.names, dtype=object)

    @cached_property
    def levels(self) -> dict[str, Array]:
        """The positions of each level's nodes, top first."""
        return self._make_levels()

    @cached_property
    def level_of_node(self) -> Array:
        """The number of each node's level, counted from the top."""
        level_of_node = np.zeros(self._n_nodes, dtype=np.intp)
        for number, positions in enumerate(self.levels.values()):
            level_of_node[positions] = number
        return level_of_node

    def listed(self, positions: Iterable[int]) -> str:
        """Quote the names of the first few of some nodes, for a message."""
        return listed(self.names[node] for node in positions)

    def read(self, data: TableLike, what: str, *, bottom_only: bool = False) -> Table:
        """Read a table in node order: by label if frame and nodes have them, else by position.

        With `bottom_only`, it has a column for each bottom node, and may be a pivot by the keys.
        `what` names the argument in errors.
        """
        table = read_table(data, what)
        if bottom_only:
            return self._in_bottom_order(table, what)
        return self._in_node_order(table, what)

    def _in_node_order(self, table: Table, what: str) -> Table:
        if table.labels is None or not self._is_read_by_label(table.labels, self.names):
            require_width(table, self._n_nodes, what)
            return table
        try:
            return table.matched(self.names, what)
        except InputError as error:
            if error.kind != "no_label_matches" or not self._is_bottom_pivot(table):
                raise
        raise InputError(
            f"{what} is a pivot of the bottom series alone, but needs all "
            f"{counted(self._n_nodes, 'series')}, named as in hierarchy.names. To sum a history up "
            "to those, pass it to the cross-sectional hierarchy's aggregate().",
            kind="bottom_pivot",
        )

    def _in_bottom_order(self, table: Table, what: str) -> Table:
        if table.labels is not None:
            names = [self.names[node] for node in self._bottom]
            if self._is_read_by_label(table.labels, names):
                return self._by_name_or_as_pivot(table, names, what)
        require_width(table, len(self._bottom), what, "bottom node")
        return table

    def _is_read_by_label(self, labels: list[str], names: Sequence[str]) -> bool:
        return self.is_named or set(labels) == set(names)

    def _by_name_or_as_pivot(self, table: Table, bottom_names: list[str], what: str) -> Table:
        try:
            return table.matched(bottom_names, what, "bottom node")
        except InputError as error:
            if error.kind != "no_label_matches":
                raise
            unmatched = error
        if self.keys is None:
            positions = _columns_by_names(table, bottom_names)
        else:
            positions = _columns_by_keys(table, self.keys.take(self._bottom), what)
        if positions is None:
            raise unmatched
        return table.reordered(positions)

    def _is_bottom_pivot(self, table: Table) -> bool:
        if self.keys is not None:
            with suppress(InputError):
                return _columns_by_keys(table, self.keys.take(self._bottom), "") is not None
        return False

    def level(self, level: NodeKey) -> str:
        """Return the name of a level that is given by name, or by number from the top."""
        names = list(self.levels)
        if isinstance(level, str) and level in names:
            return level
        if _is_position(level) and -len(names) <= int(level) < len(names):
            return names[int(level)]
        raise ValueError(
            f"The hierarchy has no level {level!r}.{suggestion(str(level), names)} "
            f"Its levels are {listed(names, _MOST_LEVELS_LISTED)}."
        )

    def locate(self, key: NodeKey, what: str, names: pd.Index | None = None) -> Array:
        """Return the positions that are meant by a node's name, a level's name or a position.

        `names` are other names for the nodes, such as a frame's columns. They are tried first.
        """
        if _is_position(key):
            if not -self._n_nodes <= int(key) < self._n_nodes:
                raise ValueError(f"{what} has position {key}, but there are {self._n_nodes} nodes.")
            return np.array([int(key) % self._n_nodes])
        if names is None:
            names = self.index
        text = label_text(key)
        for index in (names, self.index):
            if text in index:
                return np.array([index.get_loc(text)])
        if text in self.levels:
            return self.levels[text]
        raise ValueError(
            f"{what} names {key!r}, which is neither a node nor a level."
            f"{suggestion(text, [*self.levels, *names])} "
            f"The levels are {listed(self.levels, _MOST_LEVELS_LISTED)}."
        )


class CrossedLabels(Labels):
    """The labels of series crossed with slots. A node is `series@slot`, and a level likewise."""

    def __init__(self, constraints: Constraints, series: Labels, time: Labels) -> None:
        super().__init__(
            constraints,
            lambda: _crossed_names(series.names, time.names),
            lambda: _crossed_levels(series, time),
            is_named=series.is_named,
        )
        self._series = series
        self._time = time

    def locate(self, key: NodeKey, what: str, names: pd.Index | None = None) -> Array:
        """Also take a series, or a level of either side, for all of its nodes."""
        series = self._series
        time = self._time
        width = len(time.names)
        if isinstance(key, str) and key in time.levels:
            return _crossed_positions(np.arange(self._n_nodes // width), time.levels[key], width)
        if isinstance(key, str) and (key in series.levels or key in series.index):
            return _crossed_positions(series.locate(key, what), np.arange(width), width)
        return super().locate(key, what, names)


def _is_position(key: object) -> bool:
    return isinstance(key, Integral) and not isinstance(key, bool)


def _crossed_names(series_names: Iterable[str], time_names: Iterable[str]) -> Iterable[str]:
    return (f"{series}@{time}" for series, time in product(series_names, time_names))


def _crossed_levels(series: Labels, time: Labels) -> dict[str, Array]:
    names = made_unique(list(_crossed_names(series.levels, time.levels)))
    pairs = product(series.levels.values(), time.levels.values())
    levels = {}
    for name, (members, slots) in zip(names, pairs, strict=True):
        levels[name] = _crossed_positions(members, slots, len(time.names))
    return levels


def _crossed_positions(series: Array, slots: Array, width: int) -> Array:
    """Return the nodes of some slots of some series, where each series has `width` slots."""
    return (series[:, None] * width + slots).ravel()


def made_unique(names: list[str]) -> list[str]:
    """Give a suffix to any name that repeats an earlier one: "A", "A#2", "A#3"."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    last_suffix: dict[str, int] = {}
    unique = []
    for name in names:
        candidate = name
        if name in last_suffix:
            while candidate in taken:
                last_suffix[name] += 1
                candidate = f"{name}#{last_suffix[name]}"
            taken.add(candidate)
        else:
            last_suffix[name] = 1
        unique.append(candidate)
    return unique


class _Part(NamedTuple):
    """One part of every column's label, and the name that the pivot has for it, if any."""

    name: str | None
    texts: _Texts


def _columns_by_keys(table: Table, keys: KeyCodes, what: str) -> Array | None:
    """Return the table's column for each bottom series, given the keys of those series.

    Return None if the labels are not key values at all, and raise if they are but do not fit.
    """
    parts = _label_parts(table)
    series_texts = _key_texts(keys)
    part_of_key = _match_parts(parts, series_texts, what)
    all_keys = f"Pivot by the hierarchy's keys, with columns={keys.columns!r}"
    if not part_of_key:
        part_names = [part.name for part in parts if part.name is not None]
        if not part_names:
            return None
        raise _pivot_error(
            f"{what} has columns by {listed(part_names)}, which the hierarchy has no key for. "
            f"{all_keys}, or name the columns as in hierarchy.names."
        )

    series = list(zip(*(series_texts[key] for key in part_of_key), strict=True))
    if repeated(series):
        raise _pivot_error(
            f"{what} has columns by {listed(part_of_key)} alone, which does not tell the bottom "
            f"series apart. {all_keys}."
        )
    columns = list(zip(*(parts[part].texts for part in part_of_key.values()), strict=True))
    if repeated(columns):
        raise _pivot_error(
            f"{what} has more than one column for the same {listed(part_of_key)}. Pivot one "
            f"column of values, by the hierarchy's keys alone: columns={keys.columns!r}."
        )
    return _positions(table, columns, series, keys, what)


def _columns_by_names(table: Table, names: Sequence[str]) -> Array | None:
    """Return the table's column for each name, if some part of its labels has just those names."""
    for part in _label_parts(table):
        if len(part.texts) == len(names) and set(part.texts) == set(names):
            return pd.Index(part.texts, dtype=object).get_indexer(pd.Index(names, dtype=object))
    return None


def _pivot_error(message: str) -> InputError:
    return InputError(message, kind="unmatched_pivot")


def _label_parts(table: Table) -> list[_Part]:
    """Split the labels of a table's columns into their parts."""
    assert table.labels is not None
    if isinstance(table.source, pd.DataFrame):
        return _pandas_parts(table.source.columns)
    if isinstance(table.source, pd.Series):
        return _pandas_parts(table.source.index)
    values_by_column = [_polars_values(label) for label in table.labels]
    return [_Part(None, texts) for texts in zip_longest(*values_by_column)]


def _pandas_parts(labels: pd.Index) -> list[_Part]:
    if isinstance(labels, pd.RangeIndex) and labels.name is None:
        return []  # These numbers are positions, even if some key has the same values.
    if labels.nlevels == 1 and {type(label) for label in labels} == {tuple}:
        labels = pd.MultiIndex.from_tuples(labels)
    parts = []
    for level, name in enumerate(labels.names):
        values = labels.get_level_values(level)
        texts = np.array(label_texts(values), dtype=object)
        texts[values.isna()] = None
        if name is not None:
            name = label_text(name)
        parts.append(_Part(name, texts.tolist()))
    return parts


def _polars_values(label: str) -> _Texts:
    """Split the name that polars gives to a column of a pivot, such as `{"NY",1}` or `NY`."""
    values = [label]
    if label.startswith("{") and label.endswith("}") and "\n" not in label:
        values = next(csv.reader([label[1:-1]]))
    return [None if value == "null" else value for value in values]


def _key_texts(keys: KeyCodes) -> dict[str, _Texts]:
    """Return each series' value of each key, as text."""
    texts = {}
    for name, values, codes in zip(keys.columns, keys.values, keys.codes, strict=True):
        # NULL indexes the last entry.
        texts[name] = np.array([*label_texts(values), None], dtype=object)[codes].tolist()
    return texts


def _match_parts(parts: list[_Part], series_texts: dict[str, _Texts], what: str) -> dict[str, int]:
    """Return the position of the part that holds each key, for the keys that the labels have.

    A part that has a name is that key or none. The others are paired with the remaining keys, from
    the pair whose sets of values differ least.
    """
    part_of_key = {}
    for position, part in enumerate(parts):
        if part.name is not None and part.name in series_texts:
            part_of_key[part.name] = position

    differences = {}
    for position, part in enumerate(parts):
        in_part = set(part.texts) - {None}
        for key, texts in series_texts.items():
            if part.name is None and key not in part_of_key and not in_part.isdisjoint(texts):
                differences[position, key] = len(in_part ^ (set(texts) - {None}))

    while differences:
        position, key = min(differences, key=differences.__getitem__)
        least = differences.pop((position, key))
        rivals = [pair for pair in differences if pair[0] == position or pair[1] == key]
        if any(differences[pair] == least for pair in rivals):
            raise _pivot_error(
                f"The column labels of {what} do not show which of their values is {key!r}, since "
                "other values fit as well. Pass a pandas frame whose columns' levels are named "
                "after the keys, or name the columns as in hierarchy.names."
            )
        part_of_key[key] = position
        for pair in rivals:
            del differences[pair]
    return part_of_key


def _positions(
    table: Table, columns: Sequence[_Texts], series: Sequence[_Texts], keys: KeyCodes, what: str
) -> Array:
    """Return where each series' values are among those of the columns, or raise for the misfits."""
    assert table.labels is not None
    column_of = {values: position for position, values in enumerate(columns)}
    positions = np.array([column_of.pop(values, -1) for values in series], dtype=np.intp)
    missing = listed(keys.take(positions < 0).to_names())
    unknown = listed(table.labels[position] for position in column_of.values())
    if missing and unknown:
        raise _pivot_error(
            f"{what} has no column for {missing}, and its columns {unknown} match no bottom "
            "series. Spell the keys as the hierarchy does, or name all columns as in "
            "hierarchy.names."
        )
    if missing:
        raise _pivot_error(f"{what} has no column for {missing}. Add each, with 0 or NaN.")
    if unknown:
        raise _pivot_error(f"The columns {unknown} of {what} are no bottom series. Drop them.")
    return positions

"""What the nodes and the levels are called, and which of them a user means."""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import product
from numbers import Integral

import numpy as np
import pandas as pd

from reconcile._frames import Table, label_text, read_table, require_width
from reconcile._messages import listed, suggestion
from reconcile._typing import NodeKey, TableLike
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.linalg import Array, Constraints


class Labels:
    """Names and levels are made on first use: a million names cost more than a solve.

    `is_named` says whether the names are the user's, and `keys` what they were made from.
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
        self._n_nodes, self._bottom = constraints.n_nodes, constraints.bottom
        self._make_names, self._make_levels = names, levels
        self.is_named, self.keys = is_named, keys

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._make_names())

    @cached_property
    def index(self) -> pd.Index:
        return pd.Index(self.names, dtype=object)

    @cached_property
    def levels(self) -> dict[str, Array]:
        return self._make_levels()

    @cached_property
    def level_of_node(self) -> Array:
        level = np.zeros(self._n_nodes, dtype=np.intp)
        for index, positions in enumerate(self.levels.values()):
            level[positions] = index
        return level

    def listed(self, positions: Iterable[int]) -> str:
        return listed(self.names[node] for node in positions)

    def read(self, data: TableLike, what: str, *, bottom_only: bool = False) -> Table:
        """Read a table in node order: by label if frame and nodes have them, else by position."""
        table = read_table(data, what)
        unit = "bottom node" if bottom_only else "node"
        if table.labels is not None:
            names = [self.names[node] for node in self._bottom] if bottom_only else self.names
            if self.is_named or set(table.labels) == set(names):
                return table.matched(names, what, unit)
        require_width(table, len(self._bottom) if bottom_only else self._n_nodes, what, unit)
        return table

    def level(self, level: NodeKey) -> str:
        """Return the name of a level given by name, or by number from the top."""
        names = list(self.levels)
        if isinstance(level, str) and level in names:
            return level
        is_number = isinstance(level, Integral) and not isinstance(level, bool)
        if is_number and -len(names) <= int(level) < len(names):
            return names[int(level)]
        raise ValueError(
            f"The hierarchy has no level {level!r}.{suggestion(str(level), names)} "
            f"Its levels are {listed(names, 20)}."
        )

    def locate(self, key: NodeKey, what: str, names: pd.Index | None = None) -> Array:
        """Return the positions meant by a node name, a level name or a position."""
        names = self.index if names is None else names
        if isinstance(key, Integral) and not isinstance(key, bool):
            if not -self._n_nodes <= int(key) < self._n_nodes:
                raise ValueError(f"{what} has position {key}, but there are {self._n_nodes} nodes.")
            return np.array([int(key) % self._n_nodes])
        text = label_text(key)
        for index in (names, self.index):
            if text in index:
                return np.array([index.get_loc(text)])
        if text in self.levels:
            return self.levels[text]
        raise ValueError(
            f"{what} names {key!r}, which is neither a node nor a level."
            f"{suggestion(text, [*self.levels, *names])} "
            f"The levels are {listed(self.levels, 20)}."
        )


class CrossedLabels(Labels):
    """`series@slot`. A series, or a level of either side, stands for all of its nodes."""

    def __init__(self, constraints: Constraints, series: Labels, time: Labels) -> None:
        def names() -> Iterable[str]:
            return (f"{one}@{slot}" for one in series.names for slot in time.names)

        def levels() -> dict[str, Array]:
            names = made_unique([f"{one}@{k}" for one in series.levels for k in time.levels])
            pairs = product(series.levels.values(), time.levels.values())
            return {name: _cells(*pair, time) for name, pair in zip(names, pairs, strict=True)}

        super().__init__(constraints, names, levels, is_named=series.is_named)
        self._series, self._time = series, time

    def locate(self, key: NodeKey, what: str, names: pd.Index | None = None) -> Array:
        series, time = self._series, self._time
        if isinstance(key, str) and key in time.levels:
            return _cells(np.arange(len(series.level_of_node)), time.levels[key], time)
        if isinstance(key, str) and (key in series.levels or key in series.index):
            return _cells(series.locate(key, what), np.arange(len(time.names)), time)
        return super().locate(key, what, names)


def _cells(series: Array, slots: Array, time: Labels) -> Array:
    return (series[:, None] * len(time.names) + slots).ravel()


def made_unique(names: list[str]) -> list[str]:
    """Give a suffix to any name that repeats an earlier one."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    copies: dict[str, int] = {}
    unique = []
    for name in names:
        candidate = name
        while name in copies and candidate in taken:
            copies[name] += 1
            candidate = f"{name}#{copies[name]}"
        copies.setdefault(name, 1)
        taken.add(candidate)
        unique.append(candidate)
    return unique

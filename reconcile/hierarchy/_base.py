"""What the three kinds of hierarchy have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import Table, label_text, new_frame, read_table, require_width
from reconcile._messages import listed, suggestion
from reconcile.linalg._arrays import Array, Sparse, chunks, row_squares
from reconcile.linalg._constraints import Constraints


class Hierarchy(ABC):
    """A set of nodes, of which the upper ones are weighted sums of the bottom ones.

    Hierarchies are immutable, so copies and clones share one object.
    """

    _constraints: Constraints
    # Every hierarchy is a grid of series by temporal slots, which lets a method be written once.
    _n_series: int
    _order_slots: dict[int, slice]

    @property
    def n_nodes(self) -> int:
        """The number of nodes, which is the number of columns in every table."""
        return self._constraints.n_nodes

    @property
    def n_bottom(self) -> int:
        """The number of bottom nodes."""
        return len(self._constraints.bottom)

    @property
    def names(self) -> tuple[str, ...]:
        """A unique name for each node, in column order."""
        return self._names

    @property
    def levels(self) -> dict[str, Array]:
        """The column positions of each level, top first."""
        return {name: positions.copy() for name, positions in self._levels.items()}

    @property
    def bottom(self) -> Array:
        """The column positions of the bottom nodes."""
        return self._constraints.bottom.copy()

    @property
    def summing_matrix(self) -> Sparse:
        """The sparse S, of shape (nodes, bottom), for which y = S b."""
        return self._constraints.summing.copy()

    @property
    def constraint_matrix(self) -> Sparse:
        """A sparse C of full row rank, for which C y = 0."""
        return self._constraints.matrix.copy()

    def aggregate(self, bottom_rows: Any) -> Any:
        """Sum rows of bottom values up to all nodes. A frame comes back as a frame."""
        table = self._read(bottom_rows, "bottom_rows", bottom_only=True)
        nodes = np.empty((len(table.values), self.n_nodes))
        for part in chunks(*nodes.shape):
            nodes[part] = self._constraints.complete(table.values[part].T.copy()).T
        if isinstance(table.source, pd.DataFrame):
            return pd.DataFrame(nodes, index=table.source.index, columns=list(self.names))
        if isinstance(table.source, pd.Series):
            return pd.Series(nodes[0], index=list(self.names), name=table.source.name)
        if table.source is not None:
            return new_frame(nodes, self.names, nw.get_native_namespace(table.source))
        return nodes[0] if table.is_flat else nodes

    def incoherence(self, X: Any) -> float:
        """Return the largest absolute violation of a constraint. Sums with a NaN are skipped."""
        rows = self._read(X, "X").values
        gaps = (np.abs(self._gaps(rows[part].T.copy())) for part in chunks(*rows.shape))
        return max(float(np.fmax.reduce(gap, axis=None, initial=0.0)) for gap in gaps)

    def node_table(self) -> pd.DataFrame:
        """Return a row for each node: its `name`, `level`, `is_bottom`, and any keys and slots."""
        is_bottom = np.zeros(self.n_nodes, dtype=bool)
        is_bottom[self._constraints.bottom] = True
        level = np.array(list(self._levels), dtype=object)[self._level_of_node]
        own = {"name": list(self.names), "level": level, "is_bottom": is_bottom}
        return pd.DataFrame(beside(own, self._details()))

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._equals(other))

    def __hash__(self) -> int:
        return hash((type(self).__name__, self.n_nodes, self.n_bottom))

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A hierarchy is immutable: build a new one to change {name!r}.")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __sklearn_clone__(self) -> Self:
        return self

    @abstractmethod
    def _equals(self, other: Any) -> bool: ...

    @abstractmethod
    def _make_names(self) -> Iterable[str]: ...

    @abstractmethod
    def _make_levels(self) -> dict[str, Array]: ...

    @abstractmethod
    def _details(self) -> dict[str, Any]:
        """Return the columns of the node table that are particular to this kind."""

    @abstractmethod
    def _leaf_counts(self, method: str) -> Array:
        """Return the row sums of S², or say that `method` has no meaning here."""

    @property
    def _is_named(self) -> bool:
        return True

    @property
    def _width(self) -> int:
        return self.n_nodes // self._n_series

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(self._make_names())

    @cached_property
    def _levels(self) -> dict[str, Array]:
        return self._make_levels()

    @cached_property
    def _level_of_node(self) -> Array:
        level = np.zeros(self.n_nodes, dtype=np.intp)
        for index, positions in enumerate(self._levels.values()):
            level[positions] = index
        return level

    @cached_property
    def _name_index(self) -> pd.Index:
        return pd.Index(self.names, dtype=object)

    def _sizes(self) -> Array:
        """Return a positive measure of how much each node sums."""
        sizes = np.ones(self.n_nodes)
        sizes[self._constraints.upper] = row_squares(self._constraints.aggregation)
        return np.where(sizes > 0, sizes, 1.0)

    def _gaps(self, columns: Array) -> Array:
        return self._constraints.matrix @ columns

    def _listed(self, positions: Any) -> str:
        names = self.names
        return listed(names[node] for node in positions)

    def _read(self, data: Any, what: str, *, bottom_only: bool = False) -> Table:
        """Read a table in node order: by label if frame and nodes have them, else by position."""
        table = read_table(data, what)
        unit = "bottom node" if bottom_only else "node"
        if table.labels is not None:
            names: Sequence[str] = self.names
            if bottom_only:
                names = [names[node] for node in self._constraints.bottom]
            if self._is_named or set(table.labels) == set(names):
                return table.matched(names, what, unit)
        require_width(table, self.n_bottom if bottom_only else self.n_nodes, what, unit)
        return table

    def _level(self, level: Any) -> str:
        """Return the name of a level given by name, or by number from the top."""
        names = list(self._levels)
        if isinstance(level, str) and level in names:
            return level
        is_number = isinstance(level, Integral) and not isinstance(level, bool)
        if is_number and -len(names) <= level < len(names):
            return names[level]
        raise ValueError(
            f"The hierarchy has no level {level!r}.{suggestion(str(level), names)} "
            f"Its levels are {listed(names, 20)}."
        )

    def _locate(self, key: Any, what: str, names: pd.Index | None = None) -> Array:
        """Return the positions meant by a node name, a level name or a position."""
        names = self._name_index if names is None else names
        if isinstance(key, Integral) and not isinstance(key, bool):
            if not -self.n_nodes <= int(key) < self.n_nodes:
                raise ValueError(f"{what} has position {key}, but there are {self.n_nodes} nodes.")
            return np.array([int(key) % self.n_nodes])
        text = label_text(key)
        for index in (names, self._name_index):
            if text in index:
                return np.array([index.get_loc(text)])
        if text in self._levels:
            return self._levels[text]
        raise ValueError(
            f"{what} names {key!r}, which is neither a node nor a level."
            f"{suggestion(text, [*self._levels, *names])} "
            f"The levels are {listed(self._levels, 20)}."
        )


def beside(own: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Join two sets of columns. Users' keys keep their names, so ours give way with a '_'."""
    columns = {}
    for name, values in own.items():
        while name in theirs:
            name += "_"
        columns[name] = values
    return columns | theirs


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

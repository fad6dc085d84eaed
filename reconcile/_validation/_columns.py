"""What an estimator remembers about its columns."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reconcile._frames import Table, is_frame, read_table, repeated
from reconcile._messages import listed, warn
from reconcile._typing import NodeKey, TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array

_MOST_IN_SUBJECT = 1000  # A list of a million names would cost more than the solve.


def require_hierarchy(hierarchy: object, owner: str) -> Hierarchy:
    if isinstance(hierarchy, Hierarchy):
        return hierarchy
    error = ValueError if hierarchy is None else TypeError
    got = "None" if hierarchy is None else type(hierarchy).__name__
    raise error(
        f"{owner} needs a hierarchy, but got {got}. Build one with CrossSectionalHierarchy, "
        "TemporalHierarchy or CrossTemporalHierarchy, and pass it as hierarchy=."
    )


class Columns:
    """Reads tables into node order. Nodes without names take the labels of the frame at `fit`."""

    _unlabelled: str | None = None  # What `learn` has read by position.

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.fit_labels: list[str] | None = None
        self._learnt: list[str] | None = None
        self._was_reordered = False

    @property
    def names(self) -> Any:
        return self._learnt or self.hierarchy.names

    @property
    def has_names(self) -> bool:
        return self._learnt is not None or self.hierarchy.labels.is_named

    def listed(self, positions: Iterable[int]) -> str:
        names = self.names
        return listed(names[node] for node in positions)

    def subject(self, positions: Array) -> list[str]:
        """Return the names of the first of these nodes, as the `subject` of a warning."""
        names = self.names
        return [names[node] for node in positions[:_MOST_IN_SUBJECT]]

    def locate(self, key: NodeKey, what: str) -> Array:
        """Return the positions meant by a node name, a level name or a position."""
        return self.hierarchy.labels.locate(key, what, self._learnt_index)

    @cached_property
    def _learnt_index(self) -> Any:
        return None if self._learnt is None else pd.Index(self._learnt, dtype=object)

    def learn(self, data: TableLike, what: str) -> Array:
        """Read a table given to `fit`."""
        table = self.match(data, what)
        if self.fit_labels is None and table.labels is not None:
            self.fit_labels, self._was_reordered = table.labels, table.positions is not None
            if not self.hierarchy.labels.is_named and not self._was_reordered:
                if twice := repeated(table.labels):
                    raise ValueError(f"{what} has repeated labels: {listed(twice)}. Rename them.")
                self._learnt = table.labels
        if table.labels is None:
            self._unlabelled = what
        if self._unlabelled is not None:
            self.warn_of_position(self._unlabelled)
        return table.values

    def read(self, data: TableLike, what: str) -> Table:
        table = self.match(data, what)
        if table.labels is None:
            self.warn_of_position(what)
        return table

    def warn_of_position(self, what: str, beside: Any = None) -> None:
        """Warn of an array, if the first frame, or one `beside` it, was not in node order."""
        if self._was_reordered or (
            is_frame(beside) and self.match(beside, what).positions is not None
        ):
            warn(
                f"{what} has no labels, so it is read in the order of hierarchy.names, not in the "
                "other order of the frame given to fit or beside it. Pass frames throughout, or "
                "put "
                "that frame's columns in the order of hierarchy.names."
            )

    def read_bottom(self, data: TableLike, what: str) -> Array:
        if self._learnt is not None and (table := read_table(data, what)).labels is not None:
            names = [self._learnt[node] for node in self.hierarchy.bottom]
            if not set(names).isdisjoint(table.labels):
                return table.matched(names, what, "bottom node").values
        return self.hierarchy.labels.read(data, what, bottom_only=True).values

    def all_nodes(self, data: TableLike) -> TableLike:
        """Sum a table up, if it holds only the bottom nodes."""
        is_bottom = read_table(data, "y").values.shape[1] == self.hierarchy.n_bottom
        if is_bottom and self._learnt is not None:
            return self.hierarchy.aggregate(self.read_bottom(data, "y"))
        return self.hierarchy.aggregate(data) if is_bottom else data

    def match(self, data: TableLike, what: str) -> Table:
        """Read a table with no warning, for one that we made or have warned of already."""
        if self._learnt is not None and not isinstance(data, np.ndarray):
            table = read_table(data, what)
            if table.labels is not None:
                return table.matched(self._learnt, what)
        return self.hierarchy.labels.read(data, what)

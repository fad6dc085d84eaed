"""Matches the columns of a user's tables to the nodes of a hierarchy.

Throughout, `what` is the name of the user's argument, with which an error or a warning begins.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from reconcile._frames import Table, is_frame, read_table, repeated
from reconcile._messages import listed, warn
from reconcile._typing import NodeKey, TableLike
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array

_MOST_IN_SUBJECT = 1000  # A list of a million names would cost more than the solve.


def require_hierarchy(hierarchy: object, owner: str) -> Hierarchy:
    """Return `hierarchy`, or raise an error that says that `owner` needs one."""
    if isinstance(hierarchy, Hierarchy):
        return hierarchy
    advice = (
        "Build one with CrossSectionalHierarchy, TemporalHierarchy or CrossTemporalHierarchy, "
        "and pass it as hierarchy=."
    )
    if hierarchy is None:
        raise ValueError(f"{owner} needs a hierarchy, but got None. {advice}")
    raise TypeError(f"{owner} needs a hierarchy, but got {type(hierarchy).__name__}. {advice}")


class Columns:
    """Reads tables into node order: frames by their labels, and arrays by position.

    An estimator makes one at the start of `fit`, keeps it, and shares it with its members. If the
    hierarchy's nodes have no names, they take the labels of the first frame given to `fit`.

    Attributes
    ----------
    hierarchy : Hierarchy
    fit_labels : list of str, or None
        The labels of the first frame given to `fit`, in that frame's order.
    """

    # The name of an argument of `fit` that had no labels, if there was one.
    _unlabelled: str | None = None

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.fit_labels: list[str] | None = None
        self._learnt: list[str] | None = None  # The names that the nodes took from `fit_labels`.
        self._was_reordered = False  # Whether `fit_labels` are in another order than the nodes.

    @property
    def names(self) -> Sequence[str]:
        """The name of each node, in node order."""
        return self._learnt or self.hierarchy.names

    @property
    def has_names(self) -> bool:
        """Whether the names come from the user, rather than being made up."""
        return self._learnt is not None or self.hierarchy.labels.is_named

    def listed(self, positions: Iterable[int]) -> str:
        """Quote the names of the first few of these nodes, for a message."""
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
    def _learnt_index(self) -> pd.Index | None:
        if self._learnt is None:
            return None
        return pd.Index(self._learnt, dtype=object)

    def learn(self, data: TableLike, what: str) -> Array:
        """Return a table given to `fit` as (rows, nodes), and keep the first frame's labels."""
        table = self.match(data, what)
        if table.labels is None:
            self._unlabelled = what
        elif self.fit_labels is None:
            self._keep_labels(table.labels, what, are_reordered=table.positions is not None)
        # The array may have come before the frame that makes its order doubtful.
        if self._unlabelled is not None:
            self.warn_of_position(self._unlabelled)
        return table.values

    def _keep_labels(self, labels: list[str], what: str, *, are_reordered: bool) -> None:
        """Remember a frame's labels, and name the nodes after them if they have no names."""
        self.fit_labels = labels
        self._was_reordered = are_reordered
        if self.hierarchy.labels.is_named or are_reordered:
            return
        duplicates = repeated(labels)
        if duplicates:
            raise ValueError(f"{what} has repeated labels: {listed(duplicates)}. Rename them.")
        self._learnt = labels

    def read(self, data: TableLike, what: str) -> Table:
        """Read a user's table after `fit`. Its `values` have shape (rows, nodes)."""
        table = self.match(data, what)
        if table.labels is None:
            self.warn_of_position(what)
        return table

    def match(self, data: TableLike, what: str) -> Table:
        """Like `read` with no warning, for a table that we made or have warned of already."""
        if self._learnt is not None and not isinstance(data, np.ndarray):
            table = read_table(data, what)
            if table.labels is not None:
                return table.matched(self._learnt, what)
        return self.hierarchy.labels.read(data, what)

    def warn_of_position(self, what: str, beside: object = None) -> None:
        """Warn that an array is read in node order, if the user may have meant another.

        That is so if the frame given to `fit`, or the one `beside` it in this call, had another.
        """
        if not self._was_reordered and not self._is_reordered_frame(beside, what):
            return
        message = (
            f"{what} has no labels, so it is read in the order of hierarchy.names, not in the "
            "other order of the frame given to fit or beside it. Pass frames throughout, or put "
            "that frame's columns in the order of hierarchy.names."
        )
        warn(AssumptionWarning(message, kind="read_by_position", argument=what))

    def _is_reordered_frame(self, data: object, what: str) -> bool:
        if not is_frame(data):
            return False
        return self.match(cast(TableLike, data), what).positions is not None

    def read_bottom(self, data: TableLike, what: str) -> Array:
        """Return a table of the bottom nodes alone, of shape (rows, bottom nodes)."""
        if self._learnt is not None:
            table = read_table(data, what)
            names = [self._learnt[node] for node in self.hierarchy.bottom]
            if table.labels is not None and not set(names).isdisjoint(table.labels):
                return table.matched(names, what, "bottom node").values
        return self.hierarchy.labels.read(data, what, bottom_only=True).values

    def all_nodes(self, data: TableLike) -> TableLike:
        """Sum up actuals that hold only the bottom nodes. Return others as they are."""
        n_columns = read_table(data, "y").values.shape[1]
        if n_columns != self.hierarchy.n_bottom:
            return data
        if self._learnt is not None:
            # The hierarchy does not know the names that its nodes took.
            data = self.read_bottom(data, "y")
        return self.hierarchy.aggregate(data)

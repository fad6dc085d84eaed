"""What the kinds of hierarchy have in common.

Every hierarchy is a grid of series by temporal slots, which lets a method be written once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import Table, new_frame
from reconcile._typing import TableLike
from reconcile.hierarchy._labels import Labels
from reconcile.linalg import Array, Constraints, Sparse, chunks


class NodeGrid(NamedTuple):
    """Says which series, and which period of a cycle, each of a hierarchy's nodes stands for.

    A slot is one period of a cycle, such as a year's first half. Its order is the number of finest
    periods in it. The node of a series in a slot has the position `series * width + slot`.

    Each hierarchy has a `NodeGrid` as its `grid`. A cross-sectional hierarchy has one slot, and a
    temporal hierarchy has one series.

    Parameters
    ----------
    n_series : int
        The number of series, sums included.
    order_slots : dict of int to slice
        The positions of each order's slots within one series, with the coarsest order first.

    Attributes
    ----------
    width : int
        The number of slots of each series.
    period : int
        The number of slots at the finest order.

    Examples
    --------
    >>> from reconcile import TemporalHierarchy
    >>> grid = TemporalHierarchy(4).grid
    >>> grid.n_series, grid.width, grid.period
    (1, 7, 4)
    >>> grid.order_slots[2]
    slice(1, 3, None)
    """

    n_series: int
    order_slots: dict[int, slice]

    @property
    def width(self) -> int:
        """The number of slots of each series, which is 1 without a temporal side."""
        return self.order_slots[1].stop

    @property
    def period(self) -> int:
        """The number of slots at the finest order."""
        return self.width - self.order_slots[1].start

    def order_of_slot(self) -> Array:
        """Return, for each slot, the number of its order, counted from the coarsest."""
        sizes = [slots.stop - slots.start for slots in self.order_slots.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def by_order(self, rows: Array, order: int) -> Array:
        """Return one order of a (cycles, nodes) table as (periods, series), in time order."""
        grid = rows.reshape(len(rows), self.n_series, self.width)
        return grid[:, :, self.order_slots[order]].swapaxes(1, 2).reshape(-1, self.n_series)


class Hierarchy(ABC):
    """Says what must add up. This is the base class of the three kinds of hierarchy.

    A node is one column of an array of forecasts: a series, or a series in one period of a cycle. A
    bottom node is no sum of others, and every other node is a weighted sum of bottom nodes.

    Build a `CrossSectionalHierarchy`, a `TemporalHierarchy` or a `CrossTemporalHierarchy`.
    Hierarchies are immutable, so copies and clones share one object.

    Attributes
    ----------
    n_nodes : int
        The number of nodes. Forecasts have shape (rows, n_nodes).
    n_bottom : int
        The number of bottom nodes.
    names : tuple of str
        The name of each node, in column order.
    levels : dict of str to array
        The column positions of each level's nodes, with the top level first.
    bottom : array of shape (n_bottom,)
        The column positions of the bottom nodes.
    summing_matrix : sparse array of shape (n_nodes, n_bottom)
        The matrix S that turns bottom values b into the values of all nodes, y = S b.
    constraint_matrix : sparse array of shape (n_nodes − n_bottom, n_nodes)
        A matrix C for which C y = 0 exactly when y adds up.
    grid : NodeGrid
        Which series, and which period of a cycle, each column stands for.

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy
    >>> hierarchy = CrossSectionalHierarchy.from_parents({"A": "T", "B": "T"})
    >>> hierarchy.names
    ('T', 'A', 'B')
    >>> hierarchy.summing_matrix.toarray()
    array([[1., 1.],
           [1., 0.],
           [0., 1.]])
    """

    # Each subclass sets these three in its constructor.
    _constraints: Constraints
    _grid: NodeGrid
    _labels: Labels

    @property
    def grid(self) -> NodeGrid:
        """How the nodes are laid out, as series by temporal slots."""
        return self._grid

    @property
    def constraints(self) -> Constraints:
        """Internal. What must add up, in the forms that the solvers use."""
        return self._constraints

    @property
    def labels(self) -> Labels:
        """Internal. What the nodes are called, and how to find them in users' input."""
        return self._labels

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
        return self.labels.names

    @property
    def levels(self) -> dict[str, Array]:
        """The column positions of each level, top first."""
        return {name: positions.copy() for name, positions in self.labels.levels.items()}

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

    def aggregate(self, bottom_rows: TableLike) -> Any:
        """Sum rows of bottom values up to all nodes. A frame comes back as a frame.

        `bottom_rows` has shape (rows, bottom), or is one row. A frame's columns are the names of
        the bottom nodes. For a hierarchy built from keys they may also be key values, as in a
        pivot, provided that those tell the bottom series apart.
        """
        table = self.labels.read(bottom_rows, "bottom_rows", bottom_only=True)
        nodes = np.empty((len(table.values), self.n_nodes))
        for chunk in chunks(*nodes.shape):
            nodes[chunk] = self._constraints.complete(table.values[chunk].T.copy()).T
        return self._in_form_of(table, nodes)

    def _in_form_of(self, table: Table, nodes: Array) -> Any:
        """Return (rows, nodes) values as the kind of object that `table` was read from."""
        source = table.source
        if isinstance(source, pd.DataFrame):
            return pd.DataFrame(nodes, index=source.index, columns=list(self.names))
        if isinstance(source, pd.Series):
            return pd.Series(nodes[0], index=list(self.names), name=source.name)
        if source is not None:
            return new_frame(nodes, self.names, nw.get_native_namespace(source))
        if table.is_flat:
            return nodes[0]
        return nodes

    def incoherence(self, X: TableLike) -> float:
        """Return the largest absolute violation of a constraint. Sums with a NaN are skipped."""
        rows = self.labels.read(X, "X").values
        largest = 0.0
        for chunk in chunks(*rows.shape):
            gaps = np.abs(self._constraints.violations(rows[chunk].T.copy()))
            largest = float(np.fmax.reduce(gaps, axis=None, initial=largest))
        return largest

    def node_table(self) -> pd.DataFrame:
        """Return a row for each node: its `name`, `level`, `is_bottom`, and any keys and slots."""
        is_bottom = np.zeros(self.n_nodes, dtype=bool)
        is_bottom[self._constraints.bottom] = True
        level_names = np.array(list(self.labels.levels), dtype=object)
        columns = {
            "name": list(self.names),
            "level": level_names[self.labels.level_of_node],
            "is_bottom": is_bottom,
        }
        return pd.DataFrame(join_columns(columns, self._details()))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return type(other) is type(self) and self._equals(other)

    def __hash__(self) -> int:
        return hash((type(self).__name__, self.n_nodes, self.n_bottom))

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A hierarchy is immutable: build a new one to change {name!r}.")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __sklearn_clone__(self) -> Self:
        return self

    @abstractmethod
    def _equals(self, other: Self) -> bool:
        """Compare with another hierarchy of the same class."""

    @abstractmethod
    def _details(self) -> dict[str, Any]:
        """Return the columns of the node table that are particular to this kind."""


def join_columns(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Join two sets of columns. Where names clash, `theirs` keeps its name, and ours gets a "_".

    That way, users' keys keep their names.
    """
    columns = {}
    for name, values in ours.items():
        while name in theirs:
            name += "_"
        columns[name] = values
    return columns | theirs


def leaf_counts(hierarchy: Hierarchy, method: str) -> Array:
    """Return each node's number of leaves, or raise if `method` has no meaning without a tree.

    With weights, the count is the row sum of S².
    """
    if hierarchy.constraints.equations is not None:
        raise ValueError(
            f"{method} needs a tree or a count of leaves, and a hierarchy built from "
            "constraints has neither. Use MinT with 'ols', 'wlsv' or 'shr', or build the "
            "hierarchy from keys, parents or a summing matrix."
        )
    return hierarchy.constraints.leaf_counts()

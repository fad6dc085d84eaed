"""Series that add up at each point in time."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from reconcile._messages import counted
from reconcile.hierarchy import _matrices
from reconcile.hierarchy._base import Hierarchy, made_unique
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.hierarchy._keys import KeyedNodes, find_nodes, read_keys
from reconcile.linalg._arrays import Array, Sparse, row_squares
from reconcile.linalg._constraints import Constraints


class CrossSectionalHierarchy(Hierarchy):
    """Upper series that are weighted sums of bottom series. Rows of data are time steps.

    Parameters
    ----------
    aggregation : dense or sparse matrix of shape (upper, bottom)
        The weight of each bottom series in each upper one. Columns of data hold the upper
        series, then the bottom ones.
    names : sequence, optional
        A name for each node; by default the labels of `aggregation`, if it is a labelled pandas
        frame. Frames are matched to a named hierarchy by label.
    levels : mapping or sequence, optional
        `{level: positions or names}`, top first, or a level name for each node. By default
        `level0`, `level1`, ... are runs of upper rows with disjoint children, then `bottom`.

    Examples
    --------
    >>> hierarchy = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> hierarchy.aggregate([4, 5])
    array([9., 4., 5.])
    >>> hierarchy.incoherence([12, 4, 5])
    3.0
    """

    def __init__(self, aggregation: Any, *, names: Any = None, levels: Any = None) -> None:
        matrix, rows, columns = _matrices.read_matrix(aggregation, "aggregation")
        if names is None and rows and columns:
            names = rows + columns
        self._build(_upper_first(matrix), names, levels)

    def _build(self, constraints: Constraints, names: Any = None, levels: Any = None) -> Self:
        self._constraints = constraints
        self._n_series, self._order_slots = constraints.n_nodes, {1: slice(0, 1)}
        self._given_names = _matrices.read_names(names, constraints.n_nodes)
        self._given_levels = None
        if levels is not None:
            self._given_levels = _matrices.read_levels(levels, constraints, self._given_names)
        self._keys: KeyCodes | None = None
        self._equations: tuple[Sparse, Array] | None = None
        return self

    @classmethod
    def from_keys(
        cls, keys: Any, formula: str | None = None, *, drop_duplicates: bool = False
    ) -> Self:
        """Build from a pandas or polars frame of key columns. Repeated rows are fine.

        In `formula`, `/` nests, `*` crosses, `/` binds tighter, brackets group and backticks
        quote a column name. Without one, the columns nest in order. A row with a null key is
        an aggregate if another row refines it, and otherwise a leaf. `drop_duplicates` keeps
        only the finest of the nodes that sum the same leaves.

        >>> keys = {"state": ["NY", "NY", "TX"], "store": [1, 2, 3]}
        >>> CrossSectionalHierarchy.from_keys(keys, "state/store").names[:4]
        ('total', 'state=NY', 'state=TX', 'state=NY/store=1')
        """
        return cls._from_nodes(find_nodes(*read_keys(keys, formula), drop_duplicates))

    @classmethod
    def _from_nodes(cls, nodes: KeyedNodes) -> Self:
        hierarchy = cls.__new__(cls)._build(_upper_first(nodes.aggregation))
        hierarchy._keys, hierarchy._given_levels = nodes.keys, nodes.levels
        return hierarchy

    @classmethod
    def from_parents(cls, parents: Mapping[Any, Any]) -> Self:
        """Build from `{child: parent}`. Upper nodes come first, by depth, and then the leaves.

        >>> CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"}).names
        ('T', 'A', 'B', 'A1', 'A2')
        """
        aggregation, names, levels = _matrices.from_parent_links(parents)
        return cls(aggregation, names=names, levels=levels)

    @classmethod
    def from_summing_matrix(cls, S: Any, *, names: Any = None, levels: Any = None) -> Self:
        """Build from S, of shape (nodes, bottom), keeping its row order.

        The bottom rows may be anywhere. Of equal rows with a single 1, the last is the bottom one.
        """
        matrix, rows, _ = _matrices.read_matrix(S, "S")
        constraints = _matrices.from_summing(matrix)
        return cls.__new__(cls)._build(constraints, rows if names is None else names, levels)

    @classmethod
    def from_nixtla(
        cls, S_df: Any, tags: Mapping[str, Any] | None = None, *, id: str = "unique_id"
    ) -> Self:
        """Build from the `S_df` and `tags` of hierarchicalforecast, keeping their names and order.

        The series' names are in the column `id`, or else in the index.
        """
        constraints, names = _matrices.from_named_summing(S_df, id)
        return cls.__new__(cls)._build(constraints, names, tags)

    @classmethod
    def from_constraints(cls, U: Any, *, names: Any = None) -> Self:
        """Build from any linear constraints `U @ y = 0`, keeping the column order of U.

        Redundant rows are fine. Elimination picks the bottom series, so methods that need a
        tree or a count of leaves (`struc`, top-down) do not apply.
        """
        matrix, _, columns = _matrices.read_matrix(U, "U")
        constraints, independent = _matrices.from_equations(matrix)
        hierarchy = cls.__new__(cls)._build(constraints, columns if names is None else names)
        hierarchy._equations = (matrix, independent)
        return hierarchy

    @classmethod
    def _unconstrained(cls, n_series: int) -> Self:
        return cls.__new__(cls)._build(Constraints.none(n_series))

    def _without_constraints(self) -> Self:
        """Return the same series and levels, with nothing to add up."""
        free = self._unconstrained(self.n_nodes)
        free._given_names, free._keys = self._given_names, self._keys
        free._given_levels = self._levels
        return free

    @property
    def constraint_matrix(self) -> Sparse:
        """A sparse C of full row rank, for which C y = 0."""
        if self._equations is None:
            return super().constraint_matrix
        return self._equations[0][self._equations[1]]

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(nodes):,}" for name, nodes in self._levels.items()]
        shown = sizes if len(sizes) <= 5 else [*sizes[:3], f"... {len(sizes) - 3} more levels"]
        return (
            f"CrossSectionalHierarchy({counted(self.n_nodes, 'node')}, {self.n_bottom:,} bottom; "
            f"{', '.join(shown)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {
            "aggregation": self._constraints.aggregation,
            "bottom": self._constraints.bottom,
            "names": self._given_names,
            "levels": self._given_levels,
            "keys": self._keys,
            "equations": self._equations,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._build(Constraints(state["aggregation"], state["bottom"]))
        self._given_names, self._given_levels = state["names"], state["levels"]
        self._keys = state["keys"]
        self._equations = state["equations"]

    @property
    def _is_named(self) -> bool:
        return self._given_names is not None or self._keys is not None

    def _make_names(self) -> Iterable[str]:
        if self._keys is not None:
            return made_unique(self._keys.to_names())
        return self._given_names or (f"x{node}" for node in range(self.n_nodes))

    def _make_levels(self) -> dict[str, Array]:
        return self._given_levels or _matrices.infer_levels(self._constraints)

    def _details(self) -> dict[str, Any]:
        return {} if self._keys is None else self._keys.to_columns()

    def _gaps(self, columns: Array) -> Array:
        return super()._gaps(columns) if self._equations is None else self._equations[0] @ columns

    def _leaf_counts(self, method: str) -> Array:
        if self._equations is not None:
            raise ValueError(
                f"{method} needs a tree or a count of leaves, and a hierarchy built from "
                "constraints has neither. Use MinT with 'ols', 'wlsv' or 'shr', or build the "
                "hierarchy from keys, parents or a summing matrix."
            )
        counts = np.ones(self.n_nodes)
        counts[self._constraints.upper] = row_squares(self._constraints.aggregation)
        return counts

    def _equals(self, other: Any) -> bool:
        return (
            np.array_equal(self._constraints.bottom, other._constraints.bottom)
            and self.n_nodes == other.n_nodes
            and not (self._constraints.aggregation != other._constraints.aggregation).nnz
            and (self._equations is None) == (other._equations is None)
            and (self._is_named, self.names) == (other._is_named, other.names)
            and list(self._levels) == list(other._levels)
            and np.array_equal(self._level_of_node, other._level_of_node)
        )


def _upper_first(aggregation: Sparse) -> Constraints:
    return Constraints(aggregation, np.arange(aggregation.shape[0], sum(aggregation.shape)))

"""Series that add up at each point in time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import numpy as np

from reconcile._messages import counted
from reconcile._typing import Keys, Levels, MatrixLike, TableLike
from reconcile.hierarchy import _matrices
from reconcile.hierarchy._base import Hierarchy
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.hierarchy._keys import find_nodes, read_keys
from reconcile.hierarchy._labels import Labels, made_unique
from reconcile.linalg import Array, Constraints, Sparse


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

    def __init__(
        self,
        aggregation: MatrixLike,
        *,
        names: Iterable[Hashable] | None = None,
        levels: Levels | None = None,
    ) -> None:
        matrix, rows, columns = _matrices.read_matrix(aggregation, "aggregation")
        if names is None and rows and columns:
            names = rows + columns
        self._build(*_checked(upper_first(matrix), names, levels))

    def _build(
        self,
        constraints: Constraints,
        names: list[str] | None = None,
        levels: dict[str, Array] | None = None,
        keys: KeyCodes | None = None,
        independent: Array | None = None,
    ) -> None:
        """Take parts that are checked already. `independent` marks rows of the equations."""

        def make_names() -> Iterable[str]:
            if keys is not None:
                return made_unique(keys.to_names())
            return names or (f"x{node}" for node in range(constraints.n_nodes))

        self._constraints, self._grid = constraints, NodeGrid(constraints.n_nodes, {1: slice(0, 1)})
        self._given_names, self._given_levels, self._independent = names, levels, independent
        self._labels = Labels(
            constraints,
            make_names,
            lambda: levels or _matrices.infer_levels(constraints),
            is_named=names is not None or keys is not None,
            keys=keys,
        )

    @classmethod
    def _from_parts(cls, constraints: Constraints, *parts: Any, **named: Any) -> Self:
        """Build from parts that are checked already."""
        hierarchy = cls.__new__(cls)
        hierarchy._build(constraints, *parts, **named)  # noqa: SLF001  It is our own.
        return hierarchy

    @classmethod
    def from_keys(
        cls, keys: Keys, formula: str | None = None, *, drop_duplicates: bool = False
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
        nodes = find_nodes(*read_keys(keys, formula), drop_duplicates)
        return cls._from_parts(upper_first(nodes.aggregation), None, nodes.levels, nodes.keys)

    @classmethod
    def from_parents(cls, parents: Mapping[Any, Any]) -> Self:
        """Build from `{child: parent}`. Upper nodes come first, by depth, and then the leaves.

        >>> CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"}).names
        ('T', 'A', 'B', 'A1', 'A2')
        """
        aggregation, names, levels = _matrices.from_parent_links(parents)
        return cls(aggregation, names=names, levels=levels)

    @classmethod
    def from_summing_matrix(
        cls, S: MatrixLike, *, names: Iterable[Hashable] | None = None, levels: Levels | None = None
    ) -> Self:
        """Build from S, of shape (nodes, bottom), keeping its row order.

        The bottom rows may be anywhere. Of equal rows with a single 1, the last is the bottom one.
        """
        matrix, rows, _ = _matrices.read_matrix(S, "S")
        constraints = _matrices.from_summing(matrix)
        return cls._from_parts(*_checked(constraints, rows if names is None else names, levels))

    @classmethod
    def from_nixtla(
        cls, S_df: TableLike, tags: Mapping[str, Any] | None = None, *, id: str = "unique_id"
    ) -> Self:
        """Build from the `S_df` and `tags` of hierarchicalforecast, keeping their names and order.

        The series' names are in the column `id`, or else in the index.
        """
        constraints, names = _matrices.from_named_summing(S_df, id)
        return cls._from_parts(*_checked(constraints, names, tags))

    @classmethod
    def from_constraints(cls, U: MatrixLike, *, names: Iterable[Hashable] | None = None) -> Self:
        """Build from any linear constraints `U @ y = 0`, keeping the column order of U.

        Redundant rows are fine. Elimination picks the bottom series, so methods that need a
        tree or a count of leaves (`struc`, top-down) do not apply.
        """
        matrix, _, columns = _matrices.read_matrix(U, "U")
        constraints, independent = _matrices.from_equations(matrix)
        names = _matrices.read_names(columns if names is None else names, constraints.n_nodes)
        return cls._from_parts(constraints, names, independent=independent)

    @property
    def constraint_matrix(self) -> Sparse:
        """A sparse C of full row rank, for which C y = 0."""
        if self._independent is None:
            return super().constraint_matrix
        return self._constraints.equations[self._independent]

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(nodes):,}" for name, nodes in self.labels.levels.items()]
        shown = sizes if len(sizes) <= 5 else [*sizes[:3], f"... {len(sizes) - 3} more levels"]
        return (
            f"CrossSectionalHierarchy({counted(self.n_nodes, 'node')}, {self.n_bottom:,} bottom; "
            f"{', '.join(shown)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        equations = self._constraints.equations
        return {
            "aggregation": self._constraints.aggregation,
            "bottom": self._constraints.bottom,
            "names": self._given_names,
            "levels": self._given_levels,
            "keys": self.labels.keys,
            "equations": None if equations is None else (equations, self._independent),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        equations, independent = state["equations"] or (None, None)
        constraints = Constraints(state["aggregation"], state["bottom"], equations)
        self._build(constraints, state["names"], state["levels"], state["keys"], independent)

    def _details(self) -> dict[str, Any]:
        return {} if self.labels.keys is None else self.labels.keys.to_columns()

    def _equals(self, other: Any) -> bool:
        return (
            np.array_equal(self._constraints.bottom, other.constraints.bottom)
            and self.n_nodes == other.n_nodes
            and not (self._constraints.aggregation != other.constraints.aggregation).nnz
            and (self.constraints.equations is None) == (other.constraints.equations is None)
            and (self.labels.is_named, self.names) == (other.labels.is_named, other.names)
            and list(self.labels.levels) == list(other.labels.levels)
            and np.array_equal(self.labels.level_of_node, other.labels.level_of_node)
        )


def upper_first(aggregation: Sparse) -> Constraints:
    return Constraints(aggregation, np.arange(aggregation.shape[0], sum(aggregation.shape)))


def hierarchy_from_parts(
    constraints: Constraints,
    names: list[str] | None = None,
    levels: dict[str, Array] | None = None,
    keys: KeyCodes | None = None,
) -> CrossSectionalHierarchy:
    """Build a hierarchy from parts that are checked already."""
    return CrossSectionalHierarchy._from_parts(constraints, names, levels, keys)  # noqa: SLF001


def unconstrained(n_series: int) -> CrossSectionalHierarchy:
    """Return series that have nothing to add up."""
    return hierarchy_from_parts(Constraints.none(n_series))


def _checked(
    constraints: Constraints, names: Iterable[Hashable] | None, levels: Levels | None
) -> tuple[Constraints, list[str] | None, dict[str, Array] | None]:
    texts = _matrices.read_names(names, constraints.n_nodes)
    return (
        constraints,
        texts,
        None if levels is None else _matrices.read_levels(levels, constraints, texts),
    )

"""Series that add up at each point in time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from reconcile._messages import counted
from reconcile._typing import Frame, Keys, Levels, MatrixLike
from reconcile.hierarchy._base import Hierarchy, NodeGrid
from reconcile.hierarchy._definitions import (
    NixtlaMatrix,
    from_equations,
    from_named_summing,
    from_parent_links,
    from_summing,
    infer_levels,
    read_levels,
    read_matrix,
    read_names,
)
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.hierarchy._keys import find_nodes, read_keys
from reconcile.hierarchy._labels import Labels, made_unique
from reconcile.linalg import Array, Constraints, Sparse

_Kind = TypeVar("_Kind", bound="CrossSectionalHierarchy")

# A repr shows all of this many levels, and of more only the first few.
_MOST_LEVELS_SHOWN = 5
_FIRST_LEVELS_SHOWN = 3


class _Parts(NamedTuple):
    """All that defines a cross-sectional hierarchy, checked already. Each constructor makes it.

    Attributes
    ----------
    constraints : Constraints
    names : list of str, optional
        The user's names for the nodes.
    levels : dict, optional
        The positions of each level. Without them, they are inferred.
    keys : KeyCodes, optional
        The keys of every node, which then give the names.
    independent : boolean array of shape (equations,), optional
        The independent rows of the user's equations.
    """

    constraints: Constraints
    names: list[str] | None = None
    levels: dict[str, Array] | None = None
    keys: KeyCodes | None = None
    independent: Array | None = None

    def make_names(self) -> Iterable[str]:
        if self.keys is not None:
            return made_unique(self.keys.to_names())
        return self.names or (f"x{node}" for node in range(self.constraints.n_nodes))

    def make_levels(self) -> dict[str, Array]:
        return self.levels or infer_levels(self.constraints)


class CrossSectionalHierarchy(Hierarchy):
    """Series that add up at each date, such as stores, their regions and the total.

    A bottom series is no sum of others. Every other series is a weighted sum of bottom series.
    Arrays of data have shape (rows, nodes), with a row for each date and a column, or node, for
    each series. To build a hierarchy from the key columns of a table, use `from_keys`.

    Parameters
    ----------
    aggregation : dense or sparse matrix of shape (sums, bottom)
        The weight of each bottom series in each sum. The columns of data hold the sums first, and
        then the bottom series.
    names : sequence of shape (nodes,), optional
        A name for each node. By default these are the labels of `aggregation`, if it is a labelled
        pandas frame. If a hierarchy has names, the columns of a frame are matched to it by label.
    levels : mapping or sequence, optional
        Either `{level: positions or names}` with the top level first, or a level name for each
        node. By default, consecutive sums that share no bottom series form the levels `level0`,
        `level1` and so on, and the bottom series form the level `bottom`.

    Attributes
    ----------
    n_nodes, n_bottom : int
        The number of all series, and the number of bottom series.
    names : tuple of str
        The name of each series, in column order.
    levels : dict of str to array
        The column positions of each level's series. `Hierarchy` lists the other attributes.

    Examples
    --------
    The total T is A + B. Forecasts of 12, 4 and 5 miss that by 3.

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
        matrix, upper_names, bottom_names = read_matrix(aggregation, "aggregation")
        if names is None and upper_names and bottom_names:
            names = upper_names + bottom_names
        self._set_parts(_read_parts(upper_first(matrix), names, levels))

    def _set_parts(self, parts: _Parts) -> None:
        self._parts = parts
        self._constraints = parts.constraints
        self._grid = NodeGrid(parts.constraints.n_nodes, {1: slice(0, 1)})
        self._labels = Labels(
            parts.constraints,
            parts.make_names,
            parts.make_levels,
            is_named=parts.names is not None or parts.keys is not None,
            keys=parts.keys,
        )

    @classmethod
    def from_keys(
        cls, keys: Keys, formula: str | None = None, *, drop_duplicates: bool = False
    ) -> Self:
        """Build from a pandas or polars frame of key columns. Repeated rows are fine.

        In `formula`, `/` nests, `*` crosses, `/` binds tighter, brackets group and backticks
        quote a column name. Without a formula, the columns nest in order.

        A row with a null key is a sum if another row refines it, and otherwise a bottom series.
        Where several nodes sum the same bottom series, `drop_duplicates` keeps only the finest.

        >>> keys = {"state": ["NY", "NY", "TX"], "store": [1, 2, 3]}
        >>> CrossSectionalHierarchy.from_keys(keys, "state/store").names[:4]
        ('total', 'state=NY', 'state=TX', 'state=NY/store=1')
        """
        codes, levels = read_keys(keys, formula)
        nodes = find_nodes(codes, levels, drop_duplicates)
        constraints = upper_first(nodes.aggregation)
        return _assemble(cls, _Parts(constraints, levels=nodes.levels, keys=nodes.keys))

    @classmethod
    def from_parents(cls, parents: Mapping[Any, Any]) -> Self:
        """Build from `{child: parent}`. The sums come first, by depth, then the bottom series.

        >>> CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"}).names
        ('T', 'A', 'B', 'A1', 'A2')
        """
        aggregation, names, levels = from_parent_links(parents)
        return cls(aggregation, names=names, levels=levels)

    @classmethod
    def from_summing_matrix(
        cls, S: MatrixLike, *, names: Iterable[Hashable] | None = None, levels: Levels | None = None
    ) -> Self:
        """Build from S, of shape (nodes, bottom), keeping its row order.

        The bottom rows may be anywhere. Of equal rows with a single 1, the last is the bottom one.
        """
        matrix, row_labels, _ = read_matrix(S, "S")
        if names is None:
            names = row_labels
        return _assemble(cls, _read_parts(from_summing(matrix), names, levels))

    @classmethod
    def from_nixtla(
        cls,
        S_df: Frame | NixtlaMatrix,
        tags: Mapping[str, Any] | None = None,
        *,
        id: str = "unique_id",
    ) -> Self:
        """Build from the `S_df` and `tags` of hierarchicalforecast, keeping their names and order.

        The series' names are in the column `id`, or else in the index.
        """
        constraints, names = from_named_summing(S_df, id)
        return _assemble(cls, _read_parts(constraints, names, tags))

    @classmethod
    def from_constraints(cls, U: MatrixLike, *, names: Iterable[Hashable] | None = None) -> Self:
        """Build from any linear constraints `U @ y = 0`, keeping the column order of U.

        Redundant rows are fine. Elimination picks the bottom series, so methods that need a
        tree or a count of leaves (`struc`, top-down) do not apply.
        """
        matrix, _, column_labels = read_matrix(U, "U")
        if names is None:
            names = column_labels
        constraints, independent = from_equations(matrix)
        parts = _read_parts(constraints, names, levels=None)
        return _assemble(cls, parts._replace(independent=independent))

    @property
    def constraint_matrix(self) -> Sparse:
        """A sparse C of full row rank, for which C y = 0."""
        if self._parts.independent is None:
            return super().constraint_matrix
        return self._constraints.equations[self._parts.independent]

    def __repr__(self) -> str:
        sizes = [f"{name}: {len(nodes):,}" for name, nodes in self.labels.levels.items()]
        if len(sizes) > _MOST_LEVELS_SHOWN:
            n_hidden = len(sizes) - _FIRST_LEVELS_SHOWN
            sizes = [*sizes[:_FIRST_LEVELS_SHOWN], f"... {n_hidden} more levels"]
        return (
            f"CrossSectionalHierarchy({counted(self.n_nodes, 'node')}, {self.n_bottom:,} bottom; "
            f"{', '.join(sizes)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        equations = None
        if self._constraints.equations is not None:
            equations = (self._constraints.equations, self._parts.independent)
        return {
            "aggregation": self._constraints.aggregation,
            "bottom": self._constraints.bottom,
            "names": self._parts.names,
            "levels": self._parts.levels,
            "keys": self._parts.keys,
            "equations": equations,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        equations, independent = state["equations"] or (None, None)
        constraints = Constraints(state["aggregation"], state["bottom"], equations)
        parts = _Parts(constraints, state["names"], state["levels"], state["keys"], independent)
        self._set_parts(parts)

    def _details(self) -> dict[str, Any]:
        if self.labels.keys is None:
            return {}
        return self.labels.keys.to_columns()

    def _equals(self, other: Self) -> bool:
        has_same_sums = (
            self.n_nodes == other.n_nodes
            and np.array_equal(self.constraints.bottom, other.constraints.bottom)
            and not (self.constraints.aggregation != other.constraints.aggregation).nnz
            and (self.constraints.equations is None) == (other.constraints.equations is None)
        )
        return (
            has_same_sums
            and self.labels.is_named == other.labels.is_named
            and self.names == other.names
            and list(self.labels.levels) == list(other.labels.levels)
            and np.array_equal(self.labels.level_of_node, other.labels.level_of_node)
        )


def upper_first(aggregation: Sparse) -> Constraints:
    """Return the constraints of an (upper, bottom) matrix, with the upper nodes placed first."""
    n_upper, n_bottom = aggregation.shape
    return Constraints(aggregation, np.arange(n_upper, n_upper + n_bottom))


def hierarchy_from_parts(
    constraints: Constraints,
    names: list[str] | None = None,
    levels: dict[str, Array] | None = None,
    keys: KeyCodes | None = None,
) -> CrossSectionalHierarchy:
    """Build a hierarchy from parts that are checked already. `keys` has those of every node."""
    return _assemble(CrossSectionalHierarchy, _Parts(constraints, names, levels, keys))


def unconstrained(n_series: int) -> CrossSectionalHierarchy:
    """Return series that have nothing to add up."""
    return hierarchy_from_parts(Constraints.none(n_series))


def _assemble(kind: type[_Kind], parts: _Parts) -> _Kind:
    """Make a hierarchy without its public constructor, which would copy and check the matrix."""
    hierarchy = kind.__new__(kind)
    hierarchy._set_parts(parts)
    return hierarchy


def _read_parts(
    constraints: Constraints, names: Iterable[Hashable] | None, levels: Levels | None
) -> _Parts:
    """Check the user's names and levels against the constraints."""
    texts = None
    if names is not None:
        texts = read_names(names, constraints.n_nodes)
    if levels is None:
        return _Parts(constraints, texts)
    return _Parts(constraints, texts, read_levels(levels, constraints, texts))

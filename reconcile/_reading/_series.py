"""A table's rows and series, as integer codes, and the hierarchy that their keys make."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts
from reconcile._messages import listed, suggestion
from reconcile._reading.time import RowTimes
from reconcile.hierarchy import (
    NULL,
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    KeyCodes,
    Level,
    find_nodes,
    first_rows,
    group_ids,
    hierarchy_from_parts,
    upper_first,
)
from reconcile.linalg import Array


class Rows(NamedTuple):
    """Where some rows of a table belong. `Schema.read` makes them.

    Attributes
    ----------
    position : int array of shape (rows,)
        Each row's place in the table, and so in any of its columns of numbers.
    series : int array of shape (rows,)
        Each row's series, as a place in `keys`.
    keys : KeyCodes, with codes of shape (key columns, series)
        A key is null where it is summed over, however the table marked that.
    times : RowTimes
    groups : KeyCodes or None
        Each series' values in the columns that split the table into separate hierarchies.
    """

    position: Array
    series: Array
    keys: KeyCodes
    times: RowTimes
    groups: KeyCodes | None = None

    def take(self, rows: Array) -> "Rows":
        """Keep some rows, and only their series and dates."""
        series, kept_series = pd.factorize(self.series[rows])
        return Rows(
            self.position[rows],
            series,
            self.keys.take(kept_series),
            self.times.take(rows),
            self.groups and self.groups.take(kept_series),
        )

    def by_group(self) -> Iterator[tuple[Hashable, "Rows"]]:
        """Yield each group's keys, as text, and its rows. Without groups there is one, None."""
        if self.groups is None:
            yield None, self
            return
        group_of_row = group_ids(self.groups.codes)[self.series]
        sorted_rows = np.argsort(group_of_row, kind="stable")
        for members in np.split(sorted_rows, np.cumsum(np.bincount(group_of_row))[:-1]):
            yield group_key(self.groups, self.series[members[0]]), self.take(members)

    def as_column(self, values: Array, n_table_rows: int) -> Array:
        """Put values for these rows in their places among all the rows of the table."""
        column = np.full(n_table_rows, np.nan)
        column[self.position] = values
        return column

    def text(self, row: int) -> str:
        """Name one row for a message, as in "shop=A at 2024-03-01"."""
        (name,) = self.keys.take(self.series[row : row + 1]).to_names()
        return f"{name} at {self.times.text(row)}"


def group_key(groups: KeyCodes, series: int) -> Hashable:
    """Return the key of one series' group: text, or for several columns a tuple of it."""
    key = tuple(
        None if code == NULL else label_text(values[code])
        for values, code in zip(groups.values, groups.codes[:, series], strict=True)
    )
    return key[0] if len(key) == 1 else key


def single_series() -> CrossSectionalHierarchy:
    """Return the hierarchy of one series, with nothing to add up."""
    return CrossSectionalHierarchy(np.zeros((0, 1)), names=["total"])


def cross_section_of(hierarchy: Hierarchy) -> CrossSectionalHierarchy:
    """Return the side of a hierarchy that runs across series."""
    if isinstance(hierarchy, CrossTemporalHierarchy):
        return hierarchy.cross_sectional
    if isinstance(hierarchy, CrossSectionalHierarchy):
        return hierarchy
    return single_series()


def hierarchy_above(
    keys: KeyCodes, levels: list[Level], drop_duplicates: bool = False
) -> CrossSectionalHierarchy:
    """Return the hierarchy of the bottom series among `keys`, with every sum of theirs."""
    sums, node_keys, level_nodes = find_nodes(keys, levels, drop_duplicates)
    return hierarchy_from_parts(upper_first(sums), None, level_nodes, node_keys)


def hierarchy_of(keys: KeyCodes, levels: list[Level]) -> CrossSectionalHierarchy:
    """Return the hierarchy of exactly these series, without the sums that they lack."""
    nodes = find_nodes(keys, levels, drop_duplicates=False)
    n_upper = nodes.aggregation.shape[0]
    n_nodes = nodes.keys.codes.shape[1]
    positions = find_codes(keys.codes, nodes.keys.codes)
    if (positions < 0).any():
        raise ValueError(
            f"The structure has no level for {listed(keys.take(positions < 0).to_names())}. A row "
            "must fill every key that its keys nest in; cross keys with '*' if they do not nest."
        )
    _require_disjoint(nodes.keys.take(np.arange(n_upper, n_nodes)))
    is_kept = np.zeros(n_nodes, dtype=bool)
    is_kept[positions] = True
    new_position = np.cumsum(is_kept) - 1
    level_nodes = {
        name: new_position[members[is_kept[members]]]
        for name, members in nodes.levels.items()
        if is_kept[members].any()
    }
    sums = upper_first(nodes.aggregation[is_kept[:n_upper]])
    return hierarchy_from_parts(sums, None, level_nodes, nodes.keys.take(is_kept))


def nested_pairs(columns: list[str], levels: list[Level]) -> list[tuple[int, int]]:
    """Return the positions (outer, inner) of each key column and one that nests in it."""
    return [
        (outer, inner)
        for outer, inner in permutations(range(len(columns)), 2)
        if all(columns[outer] in level for level in levels if columns[inner] in level)
    ]


def find_codes(wanted: Array, among: Array) -> Array:
    """Return where each column of the codes `wanted` is `among` others, or −1."""
    n_among = among.shape[1]
    ids = group_ids(np.hstack([among, wanted]))
    position_of_id = np.full(ids.max() + 1, -1)
    position_of_id[ids[:n_among]] = np.arange(n_among)
    return position_of_id[ids[n_among:]]


def recoded_as(keys: KeyCodes, known: KeyCodes) -> KeyCodes:
    """Recode `keys` with the values of `known`, and any new ones after them.

    Values are compared as text, so that the store 7 is the store "7".
    """
    all_values = []
    all_codes = []
    for values, known_values, codes in zip(keys.values, known.values, keys.codes, strict=True):
        code_of_text: dict[str, int] = {}
        for code, text in enumerate(label_texts(known_values)):
            code_of_text.setdefault(text, code)
        added: list[object] = []
        texts = label_texts(values)
        for position, text in enumerate(texts):
            if text not in code_of_text:
                code_of_text[text] = len(known_values) + len(added)
                added.append(values[position])
        if added:
            known_values = pd.Series([*known_values, *added]).convert_dtypes().array
        new_codes = np.array([*(code_of_text[text] for text in texts), NULL])
        all_values.append(known_values)
        all_codes.append(new_codes[codes])
    return KeyCodes(keys.columns, all_values, np.array(all_codes, dtype=np.int32))


def nodes_by_name(keys: KeyCodes, hierarchy: CrossSectionalHierarchy) -> Array:
    """Return the node of each series, whose one key is a node's name."""
    names = np.array([*label_texts(keys.values[0]), ""], dtype=object)[keys.codes[0]]
    nodes = hierarchy.labels.index.get_indexer(names)
    if (nodes < 0).any():
        raise ValueError(
            f"Column {keys.columns[0]!r} has names that the hierarchy lacks: "
            f"{listed(names[nodes < 0])}. Its names begin {listed(hierarchy.names[:3])}."
        )
    return nodes


def series_named(keys: KeyCodes, series: str | Mapping[str, object] | None) -> Array:
    """Mark the series that a user means by "shop=A", "A" or "North / A", or by a mapping."""
    texts = {
        name: np.array([*label_texts(values), None], dtype=object)[codes]
        for name, values, codes in zip(keys.columns, keys.values, keys.codes, strict=True)
    }
    if isinstance(series, Mapping):
        is_meant = np.ones(keys.codes.shape[1], dtype=bool)
        for name, column in texts.items():
            key = series.get(name)
            is_meant &= column == (None if pd.isna(key) else label_text(key))
    else:
        name = "total" if series is None else label_text(series)
        is_meant = np.array(keys.to_names(), dtype=object) == name
        if not is_meant.any():  # One key alone means the highest series that have it.
            matches = [column == name.removeprefix(f"{key}=") for key, column in texts.items()]
            has_key = np.any(matches, axis=0)
            depth = (keys.codes != NULL).sum(axis=0)
            is_meant = has_key & (depth == depth[has_key].min(initial=len(texts)))
        if not is_meant.any():  # As the command shows it.
            paths = [" / ".join(filter(None, row)) for row in zip(*texts.values(), strict=True)]
            is_meant = np.array(paths, dtype=object) == name
    if not is_meant.any():
        names = keys.to_names()
        raise ValueError(
            f"The table has no series {series!r}.{suggestion(str(series), names)} Its series are "
            f"{listed(names)}."
        )
    return is_meant


def _require_disjoint(leaves: KeyCodes) -> None:
    """Refuse margins of crossed keys with no row for their cells: each would count as a leaf."""
    has_key = leaves.codes != NULL
    pattern = group_ids(has_key.astype(np.int8))
    for first, second in combinations(first_rows(pattern), 2):
        shared_codes = leaves.codes[has_key[:, first] & has_key[:, second]]
        like_first = np.flatnonzero(pattern == pattern[first])
        like_second = np.flatnonzero(pattern == pattern[second])
        overlapping = find_codes(shared_codes[:, like_first], shared_codes[:, like_second])
        if overlapping.max() >= 0:
            pair = np.array([like_first[overlapping.argmax()], like_second[overlapping.max()]])
            raise ValueError(
                f"The series {listed(leaves.take(pair).to_names())} overlap, and the table has no "
                "rows for their parts. Add the bottom series; their forecasts may be null."
            )

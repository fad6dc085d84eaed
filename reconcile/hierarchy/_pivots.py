"""Finds the bottom series in a pivot, whose columns are labelled by the values of keys.

A pivot's labels have one or more *parts*: the levels of a pandas MultiIndex, or the values that
polars joins as `{"NY",1}`. Each part is matched to a key by its name, or else by its values. The
keys that are found must tell the bottom series apart, and the other parts are then ignored.
"""

import csv
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import Table, label_text, label_texts, repeated
from reconcile._messages import listed
from reconcile.exceptions import InputError
from reconcile.hierarchy._key_codes import KeyCodes
from reconcile.linalg import Array

_Texts = Sequence[str | None]  # A value for each column or each series. None is a null.


class _Part(NamedTuple):
    """One part of every column's label, and the name that the pivot has for it, if any."""

    name: str | None
    texts: _Texts


def columns_by_keys(table: Table, keys: KeyCodes, what: str) -> Array | None:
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


def columns_by_names(table: Table, names: Sequence[str]) -> Array | None:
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

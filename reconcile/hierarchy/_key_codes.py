"""Key columns as integer codes, so that grouping never touches text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, label_texts, repeated
from reconcile._messages import listed
from reconcile._typing import Keys
from reconcile.linalg import Array

NULL = -1


class KeyCodes(NamedTuple):
    """`codes[k, row]` points into `values[k]`, the distinct values of column k, or is NULL."""

    columns: list[str]
    values: list[Any]
    codes: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Store plain lists, since pandas' own pickles change between its versions."""
        return _from_lists, (self.columns, [values.tolist() for values in self.values], self.codes)

    def take(self, rows: Array) -> KeyCodes:
        return self._replace(codes=self.codes[:, rows])

    def to_columns(self) -> dict[str, Any]:
        """Return the keys in nullable arrays of their own type."""
        return {
            name: values.take(codes, allow_fill=True)
            for name, values, codes in zip(self.columns, self.values, self.codes, strict=True)
        }

    def to_names(self) -> list[str]:
        parts = [
            np.array([f"/{name}={text}" for text in label_texts(values)] + [""], dtype=object)[
                codes
            ]
            for name, values, codes in zip(self.columns, self.values, self.codes, strict=True)
        ]
        return ["".join(row)[1:] or "total" for row in zip(*parts, strict=True)]


def _from_lists(columns: list[str], values: list[list[Any]], codes: Array) -> KeyCodes:
    return KeyCodes(columns, [pd.Series(own).convert_dtypes().array for own in values], codes)


def key_columns(keys: Keys) -> dict[str, Any]:
    """Return the columns of a frame by name, as pandas or narwhals series."""
    if isinstance(keys, pd.MultiIndex):
        keys = keys.to_frame(index=False)
    elif isinstance(keys, Mapping):
        keys = pd.DataFrame(keys)
    if isinstance(keys, pd.DataFrame):
        names = label_texts(keys.columns)
        if repeated(names):
            raise ValueError(f"keys has repeated columns: {listed(repeated(names))}. Rename them.")
        return {name: keys.iloc[:, position] for position, name in enumerate(names)}
    frame = eager_frame(keys, "keys")
    if frame is None:
        raise TypeError(f"keys must be a data frame of key columns; got {type(keys).__name__}.")
    return {name: frame[name] for name in frame.columns}


def encode_keys(columns: Mapping[str, Any], names: Sequence[str]) -> KeyCodes:
    encoded = [encode(columns[name]) for name in names]
    return KeyCodes(list(names), [pair[1] for pair in encoded], np.array([p[0] for p in encoded]))


def encode(column: Any) -> tuple[Array, Any]:
    """Return a code for each row, and the distinct values as a nullable pandas array."""
    if isinstance(column, nw.Series) and column.implementation.is_pandas():
        column = column.to_native()
    if isinstance(column, pd.Series):
        codes, distinct = pd.factorize(column)
        distinct = distinct.tolist() if isinstance(column.dtype, pd.ArrowDtype) else distinct
    else:
        if column.dtype.is_float():
            column = column.zip_with(~column.is_nan().fill_null(False), column.shift(len(column)))
        elif column.dtype in (nw.Categorical, nw.Enum) or column.is_null().all():
            column = column.cast(nw.String)
        distinct = column.drop_nulls().unique(maintain_order=True).to_list()
        codes = np.full(len(column), NULL)
        if distinct:
            numbered = column.replace_strict(distinct, range(len(distinct)), return_dtype=nw.Int32)
            codes = numbered.fill_null(NULL).to_numpy()
    return codes.astype(np.int32), pd.Series(distinct).convert_dtypes().array


def group_ids(codes: Array) -> Array:
    """Number the distinct columns of `codes` in order of first appearance."""
    ids, size = np.zeros(codes.shape[1], dtype=np.int64), 1
    for row in codes:
        count = int(row.max(initial=0)) + 2
        if size * count >= 2**62:
            ids, distinct = pd.factorize(ids)
            size = len(distinct)
        ids *= count
        ids += row
        ids += 1
        size *= count
    return pd.factorize(ids)[0]


def first_rows(ids: Array) -> Array:
    """Return where each id first appears, for ids numbered in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(ids), prepend=-1))

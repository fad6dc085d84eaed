"""Key columns as integer codes, so that grouping never touches text.

These functions see every row of a long table, so they work in chunks and keep codes as int32.
Cast codes to int64 before multiplying them together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from reconcile._frames import eager_frame, label_texts, repeated
from reconcile._messages import listed
from reconcile._typing import Keys
from reconcile.linalg import Array

Column: TypeAlias = "pd.Series | nw.Series[Any]"

NULL = -1  # The code of a key that is missing. In a node's keys, it stands for "all".

_ROWS_AT_ONCE = 2**20  # pandas makes 8 to 16 bytes of temporaries for each row that it hashes.
_FEWEST_CHUNKS = 4  # A shorter column has no memory worth saving.
_ROWS_IN_CACHE = 2**16  # So few rows stay in the processor's cache from one pass to the next.
_LOOKUP_ENTRIES_PER_ROW = 2  # Such a table takes no more memory than the int64 codes of hashing.
_LARGEST_NUMBER = 2**62  # Several codes are combined into one int64, which must not overflow.


class KeyCodes(NamedTuple):
    """The key columns of a table, or of a hierarchy's nodes. `encode_keys` makes it.

    Attributes
    ----------
    columns : list of str
        The names of the keys.
    values : list of pandas arrays
        The distinct values of each key.
    codes : int32 array of shape (keys, rows)
        `codes[k, row]` is a position in `values[k]`, or NULL.
    """

    columns: list[str]
    values: list[Any]
    codes: Array

    def __reduce__(self) -> tuple[Any, ...]:
        """Store plain lists, since pandas' own pickles change between its versions."""
        return _from_lists, (self.columns, [values.tolist() for values in self.values], self.codes)

    def take(self, rows: Array) -> KeyCodes:
        """Return the keys of some rows, given by position or by mask."""
        return self._replace(codes=self.codes[:, rows])

    def to_columns(self) -> dict[str, Any]:
        """Return each key by name, as a nullable array of its own type."""
        return {
            name: values.take(codes, allow_fill=True)
            for name, values, codes in zip(self.columns, self.values, self.codes, strict=True)
        }

    def to_names(self) -> list[str]:
        """Return a name such as "state=NY/store=1" for each row, or "total" if it has no keys."""
        pieces_by_key = []
        for name, values, codes in zip(self.columns, self.values, self.codes, strict=True):
            pieces = [f"/{name}={text}" for text in label_texts(values)]
            pieces.append("")  # NULL indexes the last entry.
            pieces_by_key.append(np.array(pieces, dtype=object)[codes])
        return ["".join(pieces)[1:] or "total" for pieces in zip(*pieces_by_key, strict=True)]


def _from_lists(columns: list[str], values: list[list[Any]], codes: Array) -> KeyCodes:
    """Load a stored `KeyCodes`. Pickles call this function by its name."""
    return KeyCodes(columns, [_nullable(distinct) for distinct in values], codes)


def _nullable(values: Sequence[object] | pd.Index) -> ExtensionArray:
    """Return values in a pandas array that can also hold nulls, without changing their type."""
    return pd.Series(values).convert_dtypes().array


def key_columns(keys: Keys) -> dict[str, Column]:
    """Return the columns of a frame, a mapping or a MultiIndex, by name."""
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


def encode_keys(columns: Mapping[str, Column], names: Sequence[str]) -> KeyCodes:
    """Encode the columns that are in `names`, in that order."""
    if not names:
        return KeyCodes([], [], np.zeros((0, 0), dtype=np.int32))
    codes = np.empty((len(names), len(columns[names[0]])), dtype=np.int32)
    values = [_encode_into(codes[key], columns[name]) for key, name in enumerate(names)]
    return KeyCodes(list(names), values, codes)


def encode(column: Column) -> tuple[Array, Any]:
    """Return an int32 code for each row, and the distinct values as a nullable pandas array.

    Values are numbered in order of first appearance. A null or a NaN gets the code NULL.
    """
    codes = np.empty(len(column), dtype=np.int32)
    return codes, _encode_into(codes, column)


def _encode_into(codes: Array, column: Column) -> ExtensionArray:
    """Write a column's codes into `codes`, and return its distinct values."""
    if isinstance(column, nw.Series):
        if column.implementation.is_pandas():
            return _encode_pandas(codes, column.to_native())
        return _encode_narwhals(codes, column)
    return _encode_pandas(codes, column)


def _encode_pandas(codes: Array, column: pd.Series) -> ExtensionArray:
    distinct = _factorize_into(codes, column)
    if isinstance(column.dtype, pd.ArrowDtype):
        return _nullable(distinct.tolist())
    return _nullable(distinct)


def _encode_narwhals(codes: Array, column: nw.Series[Any]) -> ExtensionArray:
    is_categorical = column.dtype in (nw.Categorical, nw.Enum)
    if is_categorical and column.implementation.is_polars() and not column.null_count():
        # polars has numbered the values already, but in another order.
        numbers = column.to_native().to_physical().to_numpy()
        _factorize_into(codes, pd.Series(numbers, copy=False))
        return _nullable(column[first_rows(codes)].to_list())

    if column.dtype.is_float():
        nulls = column.shift(len(column))
        column = column.zip_with(~column.is_nan().fill_null(False), nulls)
    elif is_categorical or column.null_count() == len(column):
        column = column.cast(nw.String)
    distinct = column.unique(maintain_order=True).drop_nulls().to_list()
    if distinct:
        values = distinct
        if column.dtype in (nw.Datetime, nw.Duration):  # Python's times have no nanoseconds.
            column = column.cast(nw.Int64)
            values = column.unique(maintain_order=True).drop_nulls().to_list()
        numbered = column.replace_strict(values, range(len(values)), return_dtype=nw.Int32)
        codes[:] = numbered.fill_null(NULL).to_numpy()
    else:
        codes[:] = NULL
    return _nullable(distinct)


def _factorize_into(codes: Array, column: pd.Series) -> pd.Index:
    """Do what `pandas.factorize` does, but write the codes into `codes`. Return the values."""
    if len(column) >= _FEWEST_CHUNKS * _ROWS_AT_ONCE:
        distinct = _factorize_in_chunks(codes, column)
        if distinct is not None:
            return distinct
    codes[:], distinct = pd.factorize(column)
    return distinct


def _factorize_in_chunks(codes: Array, column: pd.Series) -> pd.Index | None:
    """Number the values of each chunk, and then merge the numberings.

    Return None if a chunk's values hardly repeat, since the merge would then save nothing.
    """
    chunks = [slice(start, start + _ROWS_AT_ONCE) for start in range(0, len(codes), _ROWS_AT_ONCE)]
    values_by_chunk = []
    for rows in chunks:
        codes[rows], distinct = pd.factorize(column.iloc[rows])
        if len(distinct) > _ROWS_AT_ONCE // 2:
            return None
        values_by_chunk.append(pd.Series(distinct, dtype=column.dtype))
    merged_codes, distinct = pd.factorize(pd.concat(values_by_chunk))

    start = 0
    for rows, values in zip(chunks, values_by_chunk, strict=True):
        stop = start + len(values)
        new_codes = np.append(merged_codes[start:stop], NULL).astype(np.int32)
        codes[rows] = new_codes[codes[rows]]
        start = stop
    return distinct


def group_ids(codes: Array) -> Array:
    """Number the distinct columns of a (keys, rows) array, in order of first appearance.

    No code may be below NULL. Return an int32 id for each row.
    """
    n_rows = codes.shape[1]
    # A row's codes are the digits of one number. A digit is a code plus 1, so that NULL is 0.
    bases = [int(key_codes.max(initial=0)) + 2 for key_codes in codes]
    if prod(bases) <= _LOOKUP_ENTRIES_PER_ROW * n_rows:
        return _ids_by_lookup(codes, bases)

    numbers = np.zeros(n_rows, dtype=np.int64)
    n_numbers = 1
    for key_codes, base in zip(codes, bases, strict=True):
        if n_numbers * base >= _LARGEST_NUMBER:
            numbers, distinct = pd.factorize(numbers)
            n_numbers = len(distinct)
        _append_digit(numbers, key_codes, base)
        n_numbers *= base
    numbers, _ = pd.factorize(numbers)
    return numbers.astype(np.int32)


def _ids_by_lookup(codes: Array, bases: list[int]) -> Array:
    """Find `group_ids` with a table of every possible number, which spares most of the hashing."""
    ids = np.empty(codes.shape[1], dtype=np.int32)
    id_of_number = np.full(prod(bases), NULL, dtype=np.int32)
    n_ids = 0
    for start in range(0, len(ids), _ROWS_IN_CACHE):
        rows = slice(start, start + _ROWS_IN_CACHE)
        numbers = np.zeros(len(ids[rows]), dtype=np.int64)
        for key_codes, base in zip(codes, bases, strict=True):
            _append_digit(numbers, key_codes[rows], base)
        new_numbers = pd.unique(numbers[id_of_number[numbers] == NULL])
        id_of_number[new_numbers] = np.arange(n_ids, n_ids + len(new_numbers))
        n_ids += len(new_numbers)
        ids[rows] = id_of_number[numbers]
    return ids


def _append_digit(numbers: Array, codes: Array, base: int) -> None:
    numbers *= base
    numbers += codes
    numbers += 1


def first_rows(ids: Array) -> Array:
    """Return the row in which each id first appears, for ids that are numbered in that order."""
    highest_so_far = np.maximum.accumulate(ids)
    is_first = highest_so_far != NULL
    is_first[1:] &= highest_so_far[1:] != highest_so_far[:-1]
    return np.flatnonzero(is_first)

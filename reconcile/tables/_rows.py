"""Reads the rows of a long table as integer codes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import label_text, label_texts
from reconcile._typing import AnyFrame
from reconcile.hierarchy import NULL, KeyCodes, encode, encode_keys, first_rows, group_ids
from reconcile.linalg import Array
from reconcile.tables._dates import shown, sorted_codes
from reconcile.tables._forms import column, numbers
from reconcile.tables._grains import grain_label


class Coded(NamedTuple):
    """For each row, a position in `values`, which are sorted."""

    codes: Array
    values: pd.Index

    def take(self, rows: Array | slice) -> "Coded":
        """Keep some rows, and only their values."""
        codes = self.codes[rows]
        is_used = np.bincount(codes, minlength=len(self.values)) > 0
        return Coded((np.cumsum(is_used, dtype=np.int32) - 1)[codes], self.values[is_used])

    def at(self, row: int) -> str:
        return shown(self.values[self.codes[row]])


class Rows(NamedTuple):
    """For each row of a table: where it is, its series in `keys`, its date, and more.

    `kind` is its kind of period: an order, or a grain.
    """

    position: Array
    series: Array
    keys: KeyCodes
    time: Coded
    kind: Coded | None = None
    end: Coded | None = None
    origin: Coded | None = None

    def take(self, rows: Array) -> "Rows":
        """Keep some rows, and only their series and dates."""
        series, used = pd.factorize(self.series[rows])
        kind, end, origin = (
            part and part.take(rows) for part in (self.kind, self.end, self.origin)
        )
        return Rows(
            self.position[rows],
            series,
            self.keys.take(used),
            self.time.take(rows),
            kind,
            end,
            origin,
        )

    @property
    def order(self) -> Array | None:
        if self.kind is None or self.kind.values.dtype.kind != "i":
            return None
        return self.kind.values.to_numpy()[self.kind.codes]

    def kinds(self) -> Coded:
        return self.kind or Coded(np.zeros(len(self.series), dtype=np.int8), pd.Index([""]))

    def origins(self) -> Coded:
        return self.origin or Coded(np.zeros(len(self.series), dtype=np.int8), pd.Index([""]))

    def column(self, values: Array, n_rows: int) -> Array:
        """Put values for these rows in their places among all the rows of the table."""
        whole = np.full(n_rows, np.nan)
        whole[self.position] = values
        return whole

    def period(self, row: int) -> str:
        if self.kind is None:
            return self.time.at(row)
        is_order = self.kind.values.dtype.kind == "i"
        return f"{self.time.at(row)} ({'order ' * is_order}{self.kind.at(row)})"

    def described(self, row: int) -> str:
        return f"{self.keys.take(self.series[row : row + 1]).to_names()[0]} at {self.period(row)}"


def read_series(frame: AnyFrame, keys: Sequence[str]) -> tuple[Array, KeyCodes]:
    codes = KeyCodes(["series"], [pd.array([""])], np.full((1, len(frame)), NULL, dtype=np.int32))
    if keys:
        codes = encode_keys({name: column(frame, name, "the keys") for name in keys}, keys)
    series = group_ids(codes.codes)
    return series, codes.take(first_rows(series))


def read_dates(frame: AnyFrame, name: str, role: str) -> Coded:
    return Coded(*sorted_codes(column(frame, name, role)))


def read_orders(frame: AnyFrame, name: str) -> Coded:
    codes, orders = pd.factorize(numbers(frame, name, "order="), sort=True, use_na_sentinel=False)
    if not np.all(orders >= 1) or (orders % 1).any():
        raise ValueError(
            f"Column {name!r} must give each row's number of finest periods: 1 for a month, 3 for "
            "a quarter, and so on."
        )
    return Coded(codes, pd.Index(orders.astype(np.int64)))


def read_grains(frame: AnyFrame, name: str) -> Coded:
    codes, values = encode(column(frame, name, "grain="))
    if (codes == NULL).any():
        raise ValueError(
            f"Column {name!r} has no grain in row {np.argmax(codes == NULL)}. Fill it in."
        )
    rank, labels = pd.factorize(
        pd.Index(map(grain_label, label_texts(values)), dtype=object), sort=True
    )
    return Coded(rank.astype(np.int32)[codes], labels)


def split_groups(frame: AnyFrame, by: Sequence[str], rows: Rows) -> Iterator[tuple[Any, Rows]]:
    """Yield each group's keys, as text, and its rows. Without `by` there is one group, None."""
    if not by:
        yield None, rows
        return
    codes = encode_keys({name: column(frame, name, "by=") for name in by}, by)
    ids = group_ids(codes.codes)
    for members in np.split(np.argsort(ids, kind="stable"), np.cumsum(np.bincount(ids))[:-1]):
        pairs = zip(codes.values, codes.codes[:, members[0]], strict=True)
        key = tuple(None if code == NULL else label_text(values[code]) for values, code in pairs)
        yield key[0] if len(by) == 1 else key, rows.take(members)

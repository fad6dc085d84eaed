"""A table's times as integer codes into their distinct values, and as they are kept for updates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import shown, warn
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.linalg import Array


class Coded(NamedTuple):
    """One column: `values[codes[row]]` is a row's value, and `values` are sorted and distinct.

    Text that we could not read as dates is kept as labels, which serve wherever rows need only be
    matched. Work that needs more asks first, and gets the doubt that was left.

    Attributes
    ----------
    doubt_of_dates : InputError or None
        Why text that looks like dates is not read as dates.
    doubt_of_order : InputError, AssumptionWarning or None
        Why `values` may not be in time order.
    """

    codes: Array
    values: pd.Index
    doubt_of_dates: InputError | None = None
    doubt_of_order: InputError | AssumptionWarning | None = None

    @staticmethod
    def constant(n_rows: int) -> "Coded":
        """Return a column in which every row has the same, empty value."""
        return Coded(np.zeros(n_rows, dtype=np.int8), pd.Index([""]))

    def take(self, rows: Array | slice) -> "Coded":
        """Keep some rows, and only their values."""
        codes = self.codes[rows]
        is_used = np.zeros(len(self.values), dtype=bool)
        is_used[codes] = True
        new_code = np.cumsum(is_used, dtype=np.int32) - 1
        return self._replace(codes=new_code[codes], values=self.values[is_used])

    def text(self, row: int) -> str:
        """Spell one row's value for a message."""
        return shown(self.values[self.codes[row]])

    def require_dates(self) -> None:
        """Raise if the values look like dates, but could not be read."""
        if self.doubt_of_dates is not None:
            raise self.doubt_of_dates

    def require_order(self) -> None:
        """Raise if the values' order in time is unknown, and warn if it is a guess."""
        if isinstance(self.doubt_of_order, InputError):
            raise self.doubt_of_order
        if self.doubt_of_order is not None:
            warn(self.doubt_of_order)


class RowTimes(NamedTuple):
    """When each row of a table is. Only `date` is always there.

    Attributes
    ----------
    date : Coded
    kind : Coded or None
        The kind of period: an order, which is a number of finest periods; or a grain's label.
    end : Coded or None
        The period's last day, or its last finest period.
    origin : Coded or None
        The cutoff from which the row was forecast.
    """

    date: Coded
    kind: Coded | None = None
    end: Coded | None = None
    origin: Coded | None = None

    def take(self, rows: Array) -> "RowTimes":
        """Keep some rows, and only their values."""
        return RowTimes(
            self.date.take(rows),
            self.kind and self.kind.take(rows),
            self.end and self.end.take(rows),
            self.origin and self.origin.take(rows),
        )

    @property
    def has_orders(self) -> bool:
        return self.kind is not None and self.kind.values.dtype.kind == "i"

    def orders(self) -> Array:
        """Return each row's number of finest periods, in a table that `has_orders`."""
        kinds = self.kinds()
        return kinds.values.to_numpy()[kinds.codes]

    def kinds(self) -> Coded:
        """Return `kind`, or one kind for all rows."""
        return self.kind or Coded.constant(len(self.date.codes))

    def origins(self) -> Coded:
        """Return `origin`, or one origin for all rows."""
        return self.origin or Coded.constant(len(self.date.codes))

    def text(self, row: int) -> str:
        """Name one row's period for a message, as in "2024-03-01 (month)"."""
        date = self.date.text(row)
        if self.kind is None:
            return date
        if self.has_orders:
            return f"{date} (order {self.kind.text(row)})"
        return f"{date} ({self.kind.text(row)})"


class KeptTimes(NamedTuple):
    """The columns of `RowTimes`, with an item for each period.

    They are plain arrays, since pandas' own pickles change between its versions. Times with a zone
    are in UTC, and `has_zone` says so.
    """

    columns: dict[str, Array]
    has_zone: bool

    @staticmethod
    def of(times: RowTimes, rows: Array) -> "KeptTimes":
        """Keep the times of one row for each period."""
        columns = {
            name: _plain(column.values)[column.codes[rows]]
            for name, column in times._asdict().items()
            if column is not None
        }
        return KeptTimes(columns, _has_zone(times.date.values))

    def take(self, periods: slice) -> "KeptTimes":
        """Keep some periods."""
        columns = {name: values[periods].copy() for name, values in self.columns.items()}
        return self._replace(columns=columns)

    def followed_by(self, later: "KeptTimes") -> "KeptTimes":
        """Return these periods, and then the `later` ones."""
        columns = {
            name: np.concatenate([values, later.columns[name]])
            for name, values in self.columns.items()
        }
        return self._replace(columns=columns)

    def are_before(self, later: RowTimes) -> bool:
        """Tell whether all of some rows have later dates. New labels are taken to be later."""
        dates = self.columns["date"]
        later_dates = _plain(later.date.values)
        if dates.dtype.kind == "O":
            return not np.isin(later_dates, dates).any()
        return bool(dates.max() < later_dates.min())

    def require_alike(self, later: RowTimes) -> None:
        """Raise unless some rows have the same time columns, of the same kinds."""
        if ("origin" in self.columns) != (later.origin is not None):
            raise ValueError(
                "Either these rows or the earlier ones have a column of origins, such as 'cutoff', "
                "but not both. Give all of them one, or fit again with origin=None, on one "
                "forecast for each date."
            )
        for name, column in later._asdict().items():
            if column is None:
                continue
            is_same_kind = _kind(self.columns[name]) == _kind(_plain(column.values))
            if not is_same_kind or self.has_zone != _has_zone(later.date.values):
                raise ValueError(
                    f"Times such as {column.text(0)} are not of the kind that the earlier rows "
                    "have. Give all of them one type and one zone, as pd.to_datetime does."
                )

    def joined(self, periods: Array, later: RowTimes) -> RowTimes:
        """Return the times of rows in some of these `periods`, and then those of `later` rows."""
        columns = {
            name: _joined(self.columns[name], periods, column)
            for name, column in later._asdict().items()
            if column is not None
        }
        if later.kind is not None:  # Grains are sorted, whichever came first.
            kind = columns["kind"]
            ranks, values = pd.factorize(kind.values, sort=True)
            columns["kind"] = Coded(ranks[kind.codes], values)
        return RowTimes(**columns)


def _joined(kept: Array, periods: Array, later: Coded) -> Coded:
    """Code two columns as one. Labels stay in the order in which they came."""
    both = np.concatenate([kept, _plain(later.values)])
    codes, distinct = pd.factorize(both, sort=both.dtype.kind != "O")
    values = pd.Index(distinct, dtype=distinct.dtype)
    if _has_zone(later.values):
        values = values.tz_localize("UTC").tz_convert(later.values.tz)
    all_codes = np.concatenate([codes[periods], codes[len(kept) + later.codes.astype(np.intp)]])
    return later._replace(codes=all_codes, values=values).take(slice(None))


def _plain(values: pd.Index) -> Array:
    if _has_zone(values):
        values = values.tz_convert(None)
    return values.to_numpy()


def _has_zone(values: pd.Index) -> bool:
    return isinstance(values, pd.DatetimeIndex) and values.tz is not None


def _kind(values: Array) -> str:
    """Return NumPy's letter for the kind of some values. All numbers are of one."""
    if values.dtype.kind in "iuf":
        return "f"
    return values.dtype.kind

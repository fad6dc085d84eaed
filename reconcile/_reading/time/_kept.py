"""The times of past periods, kept so that later rows can be joined to them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._reading.time._coded import Coded, RowTimes
from reconcile.linalg import Array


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

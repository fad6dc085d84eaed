"""Reads the rows of a long table as integer codes."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from reconcile._frames import eager_frame, label_text, read_table
from reconcile._messages import listed, suggestion
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import NULL, KeyCodes, encode, encode_keys, first_rows, group_ids
from reconcile.linalg import Array


class Rows(NamedTuple):
    """For each row of a table: its series in `keys`, its date in the sorted `times`, and more."""

    position: Array
    series: Array
    keys: KeyCodes
    time: Array
    times: pd.Index
    order: Array | None
    origin: Array | None

    def take(self, rows: Array) -> "Rows":
        """Keep some rows, and only their series and dates."""
        series, used = pd.factorize(self.series[rows])
        dates, time = np.unique(self.time[rows], return_inverse=True)
        order, origin = (None if part is None else part[rows] for part in (self.order, self.origin))
        return Rows(
            self.position[rows],
            series,
            self.keys.take(used),
            time,
            self.times[dates],
            order,
            origin,
        )

    def described(self, row: int) -> str:
        name = self.keys.take(self.series[row : row + 1]).to_names()[0]
        date = str(self.times[self.time[row]]).removesuffix(" 00:00:00")
        return f"{name} at {date}" + ("" if self.order is None else f" (order {self.order[row]})")


def as_frame(table: Frame) -> Any:
    frame = eager_frame(table, "The table")
    if frame is None:
        raise TypeError(f"The table must be a pandas or polars frame; got {type(table).__name__}.")
    if not len(frame):
        raise ValueError("The table has no rows. Pass at least one.")
    return frame


def as_list(names: Any) -> list[Any]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def column(frame: AnyFrame, name: str, role: str) -> Any:
    if name not in frame.columns:
        names = [str(one) for one in frame.columns]
        raise ValueError(
            f"The table has no column {name!r} for {role}.{suggestion(str(name), names)} "
            f"Its columns are {listed(names, 20)}."
        )
    return frame.get_column(name)


def numbers(frame: AnyFrame, name: str, role: str) -> Array:
    return read_table(column(frame, name, role).to_frame().to_native(), "The table").values[:, 0]


def read_rows(
    frame: AnyFrame, keys: Sequence[str], time: str, order: str | None, origin: str | None
) -> Rows:
    codes = KeyCodes(["series"], [pd.array([""])], np.full((1, len(frame)), NULL, dtype=np.int32))
    if keys:
        codes = encode_keys({name: column(frame, name, "the keys") for name in keys}, keys)
    series = group_ids(codes.codes)
    return Rows(
        np.arange(len(frame)),
        series,
        codes.take(first_rows(series)),
        *_sorted_codes(column(frame, time, "time=")),
        None if order is None else _orders(frame, order),
        None if origin is None else _sorted_codes(column(frame, origin, "origin="))[0],
    )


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


def with_numbers(frame: AnyFrame, columns: dict[str, Array]) -> Any:
    """Return a new native frame with these columns replaced, or added at the end."""
    if frame.implementation.is_pandas():
        return frame.to_native().assign(**columns)
    new = [
        nw.new_series(name, values, backend=frame.implementation)
        for name, values in columns.items()
    ]
    return frame.with_columns(*(series.fill_nan(None) for series in new)).to_native()


def _orders(frame: AnyFrame, name: str) -> Array:
    orders = numbers(frame, name, "order=")
    if not np.all(orders >= 1) or (orders % 1).any():
        raise ValueError(
            f"Column {name!r} must give each row's number of finest periods: 1 for a month, 3 for "
            "a quarter, and so on."
        )
    return orders.astype(np.int64)


def _sorted_codes(dates: Any) -> tuple[Array, pd.Index]:
    if not dates.implementation.is_pandas() and dates.dtype.is_temporal():
        codes, distinct = pd.factorize(dates.to_numpy())
        index = pd.Index(distinct)
        if zone := getattr(dates.dtype, "time_zone", None):
            index = index.tz_localize("UTC").tz_convert(zone)
    else:
        codes, distinct = encode(dates)
        index = _as_dates(pd.Index(list(distinct)))
    if (codes == NULL).any():
        raise ValueError(
            f"Column {dates.name!r} has no date in row {np.argmax(codes == NULL)}. Drop that row."
        )
    rank, ordered = pd.factorize(index, sort=True)
    return rank[codes], ordered


def _as_dates(values: pd.Index) -> pd.Index:
    """Turn periods, date objects and ISO text into timestamps. Anything else sorts as it is."""
    if isinstance(values, pd.PeriodIndex):
        return values.to_timestamp()
    if values.dtype.kind not in "OU":
        return values
    try:
        return pd.to_datetime(values, format="ISO8601")
    except (TypeError, ValueError):
        return values.map(str)

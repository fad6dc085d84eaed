"""A table of bottom series, as arrays of all series on an even grid of dates."""

import re
from copy import copy
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from reconcile._messages import require_count, warn
from reconcile._typing import AnyFrame, Frame
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, map_rows, reciprocal, require_memory
from reconcile.tables import (
    DAY,
    Grain,
    Layout,
    aggregate,
    as_frame,
    as_timestamps,
    grain_of,
    in_terms_of,
    is_numeric,
    local_range,
    numbers,
    own_columns,
    read_dates,
    series_of,
    shown,
    single_series,
)

_POLARS_UNITS = {"m": "min", "d": "D", "mo": "MS", "q": "QS", "y": "YS"}
_CHANCE = 1e-3
_SHORTEST_SILENCE = 3  # Periods, and at least a week.


class Sales:
    """`values` is (dates, series): NaN before a series' first row, and then zero without one.

    `labels` has the columns that name each series, and `time` is a sample of the table's dates.
    """

    def __init__(
        self,
        table: Frame,
        structure: str | CrossSectionalHierarchy | None,
        freq: str | int,
        time: str,
        target: str,
    ) -> None:
        frame = as_frame(table)
        self.layout = (
            Layout([], time)
            if structure is None
            else Layout.of(structure, frame.columns, "unique_id", time=time)
        )
        given = as_timestamps(read_dates(frame, time, "time=").values, months=isinstance(freq, str))
        self.grain, self._step = _read_frequency(freq, given)
        self.dates = self._grid(given[0], given[-1])
        if len(off := given[self.dates.get_indexer(given) < 0]):
            raise ValueError(
                f"{shown(off[0])} is not a whole number of freq={freq!r} after the first date. "
                f"Check freq. {_remedy_for_stray(given)}"
            )
        if (
            self.grain is not None
            and len(given) > 3
            and (own := grain_of(given)).length > 6 * self.grain.length
        ):
            raise ValueError(
                f"The table has a date for each {own.label}, but freq={freq!r}. Check freq."
            )
        self._warn_of_void(given)
        settings: dict[str, Any] = {
            "structure": structure,
            "time": time,
            "target": target,
            "fill": True,
        }
        whole = as_frame(aggregate(table, **settings))
        rows = self.layout.read(whole)
        self.series = (
            series_of(self.layout.hierarchy(rows)) if structure is not None else single_series()
        )
        nodes = self.layout.series_nodes(rows, self.series)[rows.series]
        period = self.dates.get_indexer(
            as_timestamps(rows.time.values, months=isinstance(freq, str))
        )[rows.time.codes]
        self.values = np.zeros((len(self.dates), self.series.n_nodes))
        self.values[period[period >= 0], nodes[period >= 0]] = numbers(whole, target, "target=")[
            period >= 0
        ]
        starts = (
            pd.Series(period[period >= 0])
            .groupby(nodes[period >= 0])
            .min()
            .reindex(range(self.series.n_nodes), fill_value=0)
        )
        self.values[np.arange(len(self.dates))[:, None] < starts.to_numpy()] = np.nan
        self.time = frame.select(time)[:1].to_native()
        self.labels = self._labels(whole, nodes)
        taken = (*self.layout.keys, time, target)
        self.others = [
            name
            for name in own_columns(table, frame)
            if name not in taken and is_numeric(frame, name)
        ]

    def extended(self, steps: int) -> pd.Index:
        """Return the dates, and so many more."""
        if self.grain is None:
            return pd.Index(self.dates[0] + self._step * np.arange(len(self.dates) + steps))
        return local_range(self.dates[0], self._step, len(self.dates) + steps)

    def closed(self) -> Array:
        """Mark the series that never sold, or whose silence at the end is too long for chance."""
        sums, sold = self.series.constraints, np.nan_to_num(self.values[:, self.series.bottom]) != 0
        is_known = ~np.isnan(self.values[:, sums.bottom])
        is_closed = ~sold.any(axis=0)
        is_silent = ~sold[-self._shortest_silence :].any(axis=0)
        for node in np.flatnonzero(~is_closed & is_silent).tolist():
            at = np.flatnonzero(sold[is_known[:, node], node])
            silence = is_known[:, node].sum() - 1 - at[-1]
            is_closed[node] = self._is_unusual(silence, np.diff(at) - 1, _CHANCE)
        return abs(sums.summing) @ ~is_closed == 0

    def bridged(self, first: int) -> "Sales":
        """Return a copy with no null actual from the period `first` on."""
        bottom, sums = self.values[:, self.series.bottom], self.series.constraints
        lacks = (np.isnan(bottom) & np.logical_or.accumulate(~np.isnan(bottom)))[first:].any(axis=0)
        if not lacks.any():
            return self
        warn(
            f"{self.series.labels.listed(self.series.bottom[lacks])} have null actuals in a period "
            "that has begun. Its total takes those from the dates around them."
        )
        filled = pd.DataFrame(self.values).interpolate(limit_direction="forward").to_numpy()[first:]
        other = copy(self)
        other.values = self.values.copy()
        other.values[first:] = np.where(
            np.isnan(filled), np.nan, map_rows(sums.sum_up, np.nan_to_num(filled))
        )
        return other

    def place(self, frame: AnyFrame, dates: pd.Index) -> tuple[Array | None, Array]:
        """Return each row's series, or None without keys, and its place among `dates`."""
        has_keys = any(name in frame.columns for name in self.layout.keys)
        layout = self.layout if has_keys else Layout([], self.layout.time)
        missing = [
            nw.lit(None, nw.String).alias(name) for name in layout.keys if name not in frame.columns
        ]
        rows = layout.cleaned(layout.read(frame.with_columns(*missing) if missing else frame))
        given = as_timestamps(rows.time.values, months=self.grain is not None)
        if isinstance(given, pd.DatetimeIndex) and given.tz is None:
            given = given.tz_localize(dates.tz)
        period = dates.get_indexer(given)[rows.time.codes]
        if not has_keys:
            return None, period
        if layout.levels is not None and self.series.labels.keys is not None:
            rows = rows._replace(keys=in_terms_of(rows.keys, self.series.labels.keys))
        return layout.series_nodes(rows, self.series)[rows.series], period

    def means(self, frame: AnyFrame, name: str, dates: pd.Index) -> Array:
        """Return a regressor as (dates, series). A sum takes the mean of its bottom series."""
        (nodes, period), given = self.place(frame, dates), numbers(frame, name, "a regressor")
        at = (period >= 0) & (True if nodes is None else nodes >= 0)
        table = np.full((len(dates), self.series.n_nodes), np.nan)
        table[period[at], slice(None) if nodes is None else nodes[at]] = (
            given[at, None] if nodes is None else given[at]
        )
        total, count = (
            map_rows(self.series.constraints.sum_up, one)
            for one in (np.nan_to_num(table), 1.0 - np.isnan(table))
        )
        return np.where(count != 0, total * reciprocal(count), np.nan)

    @property
    def _shortest_silence(self) -> int:
        week = 0 if self.grain is None else 7 * DAY // self.grain.length
        return max(week, _SHORTEST_SILENCE)

    def _is_unusual(self, silence: int, others: Array, chance: float) -> bool:
        """Whether a run of empty periods is too long, beside the runs between the other ones."""
        share = (others.sum() + 1) / (others.sum() + len(others) + 2)
        shortest = max(self._shortest_silence, 2 * others.max(initial=0))
        return bool(silence >= shortest and share**silence < chance)

    def _warn_of_void(self, given: pd.Index) -> None:
        """A stretch with no row at all is more often lost data, or a mistyped date, than zeros."""
        runs = np.diff(self.dates.get_indexer(given)) - 1
        if not len(runs):
            return
        at = int(runs.argmax())
        if self._is_unusual(runs[at], np.delete(runs, at), _CHANCE / len(runs)):
            warn(
                f"No series has a row between {shown(given[at])} and {shown(given[at + 1])}, so "
                f"those {runs[at]:,} periods count as zeros. Check both dates. If data is missing "
                "there, add rows with a null value; if nothing was sold, rows with a zero."
            )

    def _grid(self, first: Any, last: Any) -> pd.Index:
        length = self._step if self.grain is None else self.grain.length
        require_memory(
            8 * ((last - first) / length),
            f"The dates from {first} to {last}",
            "Check them, and freq.",
        )
        if self.grain is None:
            return pd.Index(np.arange(first, last + 1, self._step))
        dates = local_range(first, self._step, (last - first) // length + 2)
        return dates[dates <= last]

    def _labels(self, whole: AnyFrame, nodes: Array) -> Any:
        known, first = np.unique(nodes, return_index=True)
        if len(known) < self.series.n_nodes:
            lacked = self.series.labels.listed(np.setdiff1d(np.arange(self.series.n_nodes), known))
            raise ValueError(
                f"The table has no rows for {lacked}. Add them, or drop them from the hierarchy."
            )
        return whole[first].select(self.layout.keys or ["unique_id"]).to_native()


def _remedy_for_stray(dates: pd.Index) -> str:
    if isinstance(dates, pd.DatetimeIndex) and dates.hour.nunique() == 2:
        return "If these are local days, convert the dates to their own zone, with tz_convert."
    return "If the rows are single sales, first sum them by series and period."


def _read_frequency(freq: str | int, dates: pd.Index) -> tuple[Grain | None, Any]:
    """Return the grain, which period numbers lack, and the step from one date to the next."""
    if isinstance(freq, str) != isinstance(dates, pd.DatetimeIndex) or dates.dtype.kind in "OU":
        raise ValueError(
            f"freq={freq!r} does not suit dates such as {dates[0]!r}. Pass dates with an alias "
            "such as 'D' or 'MS', or period numbers with freq=1."
        )
    if not isinstance(freq, str):
        years, periods = np.divmod(np.asarray(dates), 100)
        if ((years >= 1900) & (years <= 2200) & (periods >= 1) & (periods <= 53)).all():
            raise ValueError(
                f"Periods such as {dates[0]} start again each year, so freq={freq} does not lead "
                "from one to the next. For months pass freq='MS'; give weeks as dates."
            )
        return None, require_count("freq", freq)
    if (match := re.fullmatch(r"(\d+)(mo|[mdwqy])", freq)) and match[2] != "w":
        freq = match[1] + _POLARS_UNITS[match[2]]
    grain = Grain.of(f"{7 * int(match[1])}D" if match and match[2] == "w" else freq)
    if grain.months and not grain.alias.is_on_offset(dates[0]):
        return grain, pd.offsets.MonthEnd(grain.months) if dates.is_month_end.all() else grain.step
    # "W" is any week, whichever day dates it.
    return grain, to_offset(f"{grain.length.days}D") if grain.alias.rule_code[
        0
    ] == "W" else grain.alias


def season_of(grain: Grain) -> int:
    """Return the usual number of periods in a season."""
    if grain.months:
        return 12 // grain.months if 12 % grain.months == 0 else 1
    if grain.is_subdaily:
        return DAY // grain.length
    return 5 if grain.alias.rule_code == "B" else {1: 7, 7: 52}.get(grain.length.days, 1)

"""How a long table maps to rows by nodes."""

from dataclasses import dataclass
from itertools import pairwise
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, require_choice
from reconcile._typing import AnyFrame
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    CyclicHierarchy,
    Hierarchy,
    Level,
    TemporalHierarchy,
    parse_formula,
)
from reconcile.linalg import Array, require_memory
from reconcile.tables._calendar import Calendar, cycles
from reconcile.tables._origins import steps_ahead
from reconcile.tables._rows import Rows, read_dates, read_grains, read_orders, read_series
from reconcile.tables._series import by_name, find, from_series, without_markers


class Grid(NamedTuple):
    """The cell of each of a table's rows in a (rows, nodes) array. Cell −1 is left out.

    `known` is the part of each cell that lies before the forecasts, if any does.
    """

    rows: Rows
    cell: Array
    shape: tuple[int, int]
    horizon: Array
    known: Array | None = None

    def wide(self, column: Array) -> Array:
        values = np.full(self.shape[0] * self.shape[1] + 1, np.nan)
        values[self.cell] = column[self.rows.position]
        return values[:-1].reshape(self.shape)

    def long(self, values: Array) -> Array:
        return values.ravel()[self.cell]

    def dates(self) -> pd.Index:
        """Return the earliest date in each row."""
        first = np.full(self.shape[0] + 1, len(self.rows.time.values) - 1)
        np.minimum.at(first, self.cell // self.shape[1], self.rows.time.codes)
        return self.rows.time.values[first[:-1]]


@dataclass(frozen=True)
class Layout:
    """The columns of a table that say where each row belongs. `levels` comes from a formula."""

    keys: list[str]
    time: str
    levels: list[Level] | None = None
    given: Hierarchy | None = None
    order: str | None = None
    period: int | None = None
    aggregation: str = "sum"
    dated_by: str = "auto"
    origin: str | None = None
    markers: Any = None
    grain: str | None = None
    end: str | None = None

    @staticmethod
    def of(
        structure: str | Hierarchy | None, columns: list[str], id: str, **settings: Any
    ) -> "Layout":
        require_choice("dated_by", settings.get("dated_by", "auto"), ("auto", "start", "end"))
        is_spanned = settings.get("grain") is not None or settings.get("end") is not None
        if is_spanned and (
            settings.get("order") is not None or isinstance(structure, CyclicHierarchy)
        ):
            raise ValueError(
                "Pass order= for fixed cycles, or grain= for a calendar, but not both."
            )
        if settings.get("order") is None and settings.get("aggregation", "sum") != "sum":
            raise ValueError(
                f"aggregation={settings['aggregation']!r} is for fixed cycles along time, with "
                "order=. Across series, and on a calendar, there are only sums."
            )
        if isinstance(structure, str):
            levels = parse_formula(structure, [name for name in columns if isinstance(name, str)])
            return Layout(list(levels[-1]), levels=levels, **settings)
        if structure is not None and not isinstance(structure, Hierarchy):
            raise TypeError(
                "structure must be a formula such as 'state/store', or a hierarchy; got "
                f"{structure!r}."
            )
        is_timeless = settings.get("order") is None and not is_spanned
        if is_timeless and not isinstance(structure, CrossSectionalHierarchy):
            raise ValueError(
                "This structure is temporal, so name the column of aggregation orders in order=, "
                "or of grains in grain=."
            )
        is_single = structure is None or isinstance(structure, TemporalHierarchy)
        return Layout([] if is_single else [id], given=structure, **settings)

    @property
    def is_spanned(self) -> bool:
        return self.grain is not None or self.end is not None

    @property
    def time_columns(self) -> list[str]:
        return [
            name
            for name in (self.time, self.order, self.grain, self.end, self.origin)
            if name is not None
        ]

    def read(self, frame: AnyFrame) -> Rows:
        kind = None if self.grain is None else read_grains(frame, self.grain)
        return Rows(
            np.arange(len(frame)),
            *read_series(frame, self.keys),
            read_dates(frame, self.time, "time="),
            kind if self.order is None else read_orders(frame, self.order),
            None if self.end is None else read_dates(frame, self.end, "end="),
            read_dates(frame, self.origin, "origin=")
            if self.origin and self.origin in frame.columns
            else None,
        )

    def cleaned(self, rows: Rows) -> Rows:
        return (
            rows
            if self.levels is None
            else rows._replace(keys=without_markers(rows.keys, self.markers))
        )

    def hierarchy(self, rows: Rows) -> Hierarchy:
        """Return the hierarchy of some cleaned rows. On a calendar, that is the cross-section."""
        if isinstance(self.given, TemporalHierarchy | CrossTemporalHierarchy):
            return self.given
        series = self.given if self.levels is None else from_series(rows.keys, self.levels)
        assert series is None or isinstance(series, CrossSectionalHierarchy)
        if self.order is None or rows.kind is None:
            return series or single_series()
        orders = rows.kind.values.tolist()
        if self.period is None and any(
            20 <= one < other < 1.15 * one for one, other in pairwise(orders)
        ):
            raise ValueError(
                f"The orders {listed(orders)} are periods of unequal length, as months are, or "
                "days when the clock changes. Those make no fixed cycle: name a column of grains "
                "in grain=."
            )
        period = lcm(*orders) if self.period is None else self.period
        time = TemporalHierarchy(period, orders, aggregation=self.aggregation)
        return time if series is None else CrossTemporalHierarchy(series, time)

    def grid(
        self,
        rows: Rows,
        hierarchy: Hierarchy,
        calendar: Calendar | None,
        dated_by: str = "start",
        *,
        is_history: bool,
    ) -> Grid:
        """Place rows whose keys are coded as the hierarchy's are."""
        node = self.series_nodes(rows, hierarchy)[rows.series] * hierarchy.grid.width
        step = rows.time.codes
        if self.order is not None:
            assert calendar is not None
            step, slot = _in_cycles(rows, hierarchy, calendar, dated_by, is_history)
            node += slot
        span = int(step.max()) + 2
        labels = (
            step + 1
            if rows.origin is None
            else rows.origin.codes.astype(np.int64) * span + step + 1
        )
        row, distinct = pd.factorize(labels, sort=True)
        require_memory(
            len(distinct) * hierarchy.n_nodes,
            "This table, with its gaps filled,",
            "Check the time column.",
        )
        cell = row * hierarchy.n_nodes + node
        require_unique(rows, cell)
        whole = distinct % span > 0
        if not whole.any():
            raise ValueError("The history is shorter than one cycle. Pass more dates.")
        if not whole.all():
            cell = np.where(whole[row], (np.cumsum(whole) - 1)[row] * hierarchy.n_nodes + node, -1)
        origin = distinct[whole] // span
        horizon = np.arange(len(origin)) - np.searchsorted(origin, origin) + 1
        if rows.origin is not None and rows.kind is None:
            horizon[row] = steps_ahead(rows, calendar)
        return Grid(rows, cell, (len(origin), hierarchy.n_nodes), horizon)

    def series_nodes(self, rows: Rows, hierarchy: Hierarchy) -> Array:
        if not self.keys:
            return np.zeros(1, dtype=np.intp)
        series = series_of(hierarchy)
        if self.levels is None:
            return by_name(rows.keys, series)
        assert series.labels.keys is not None
        return find(rows.keys.codes, series.labels.keys.codes)


def _in_cycles(
    rows: Rows, hierarchy: Hierarchy, calendar: Calendar, dated_by: str, is_history: bool
) -> tuple[Array, Array]:
    assert rows.kind is not None and isinstance(hierarchy, CyclicHierarchy)
    if unknown := set(rows.kind.values.tolist()) - set(hierarchy.orders):
        raise ValueError(
            f"The table has order {listed(unknown)}, but the hierarchy's are {hierarchy.orders}."
        )
    calendar.require_steady_clock(
        rows.time.values, hierarchy.period, "Name a column of grains in grain="
    )
    cycle, slot = np.empty((2, len(rows.series)), dtype=np.int64)
    for origin in range(len(rows.origins().values)):
        at: Any = (
            slice(None) if rows.origin is None else np.flatnonzero(rows.origin.codes == origin)
        )
        own, is_past = (
            rows if rows.origin is None else rows.take(at),
            is_history and rows.origin is None,
        )
        cycle[at], slot[at] = cycles(
            calendar.periods(own), own, hierarchy.period, dated_by, is_history=is_past
        )
    starts = np.array([hierarchy.grid.order_slots[order].start for order in rows.kind.values])
    return cycle, starts[rows.kind.codes] + slot


def single_series() -> CrossSectionalHierarchy:
    return CrossSectionalHierarchy(np.zeros((0, 1)), names=["total"])


def series_of(hierarchy: Hierarchy) -> CrossSectionalHierarchy:
    if isinstance(hierarchy, CrossTemporalHierarchy):
        return hierarchy.cross_sectional
    return hierarchy if isinstance(hierarchy, CrossSectionalHierarchy) else single_series()


def require_unique(rows: Rows, cell: Array) -> None:
    counts = np.bincount(cell)
    if counts.max() > 1:
        again = np.flatnonzero(counts[cell] > 1)
        first = again[np.sort(np.unique(cell[again], return_index=True)[1])]
        more = f"; and {len(first) - 3:,} more" if len(first) > 3 else ""
        raise ValueError(
            "The table repeats keys and dates: "
            f"{'; '.join(rows.described(row) for row in first[:3])}{more}. Keep one row of each, "
            "or name the column that tells them apart."
        )

"""How a long table maps to rows by nodes."""

from dataclasses import dataclass
from math import lcm
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, require_choice
from reconcile._typing import AnyFrame
from reconcile._validation import Batch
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
from reconcile.tables._rows import Rows, read_rows
from reconcile.tables._series import by_name, find, from_series, without_markers


class Grid(NamedTuple):
    """The cell of each of a table's rows in a (rows, nodes) array. Cell −1 is left out."""

    rows: Rows
    cell: Array
    shape: tuple[int, int]
    horizon: Array

    def wide(self, column: Array) -> Array:
        values = np.full(self.shape[0] * self.shape[1] + 1, np.nan)
        values[self.cell] = column[self.rows.position]
        return values[:-1].reshape(self.shape)

    def batch(self, column: Array) -> Batch:
        return Batch.of(self.wide(column), horizon=self.horizon)

    def long(self, values: Array) -> Array:
        return values.ravel()[self.cell]

    def dates(self) -> pd.Index:
        """Return the earliest date in each row."""
        first = np.full(self.shape[0] + 1, len(self.rows.times) - 1)
        np.minimum.at(first, self.cell // self.shape[1], self.rows.time)
        return self.rows.times[first[:-1]]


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

    @staticmethod
    def of(
        structure: str | Hierarchy | None, columns: list[str], id: str, **settings: Any
    ) -> "Layout":
        require_choice("dated_by", settings.get("dated_by", "auto"), ("auto", "start", "end"))
        if isinstance(structure, str):
            levels = parse_formula(structure, [name for name in columns if isinstance(name, str)])
            return Layout(list(levels[-1]), levels=levels, **settings)
        if structure is not None and not isinstance(structure, Hierarchy):
            raise TypeError(
                "structure must be a formula such as 'state/store', or a hierarchy; got "
                f"{structure!r}."
            )
        if settings.get("order") is None and not isinstance(structure, CrossSectionalHierarchy):
            raise ValueError(
                "This structure is temporal, so name the column of aggregation orders in order=."
            )
        is_single = structure is None or isinstance(structure, TemporalHierarchy)
        return Layout([] if is_single else [id], given=structure, **settings)

    def read(self, frame: AnyFrame) -> Rows:
        origin = self.origin if self.origin in frame.columns else None
        return read_rows(frame, self.keys, self.time, self.order, origin)

    def cleaned(self, rows: Rows) -> Rows:
        return (
            rows
            if self.levels is None
            else rows._replace(keys=without_markers(rows.keys, self.markers))
        )

    def calendar(self, rows: Rows) -> Calendar | None:
        return None if self.order is None else Calendar.of(rows)

    def hierarchy(self, rows: Rows) -> Hierarchy:
        """Return the hierarchy of some cleaned rows."""
        if isinstance(self.given, TemporalHierarchy | CrossTemporalHierarchy):
            return self.given
        series = self.given if self.levels is None else from_series(rows.keys, self.levels)
        assert series is None or isinstance(series, CrossSectionalHierarchy)
        if rows.order is None:
            assert series is not None
            return series
        orders = np.unique(rows.order).tolist()
        period = lcm(*orders) if self.period is None else self.period
        time = TemporalHierarchy(period, orders, aggregation=self.aggregation)
        return time if series is None else CrossTemporalHierarchy(series, time)

    def grid(
        self, rows: Rows, hierarchy: Hierarchy, calendar: Calendar | None, *, is_history: bool
    ) -> Grid:
        """Place rows whose keys are coded as the hierarchy's are."""
        node, step = (
            self.series_nodes(rows, hierarchy)[rows.series] * hierarchy.grid.width,
            rows.time,
        )
        if calendar is not None:
            step, slot = self._in_cycles(rows, hierarchy, calendar, is_history)
            node += slot
        span = int(step.max()) + 2
        labels = step + 1 if rows.origin is None else rows.origin * span + step + 1
        row, distinct = pd.factorize(labels, sort=True)
        require_memory(
            len(distinct) * hierarchy.n_nodes,
            "This table, with its gaps filled,",
            "Check the time column.",
        )
        cell = row * hierarchy.n_nodes + node
        _require_unique(rows, cell)
        whole = distinct % span > 0
        if not whole.any():
            raise ValueError("The history is shorter than one cycle. Pass more dates.")
        if not whole.all():
            cell = np.where(whole[row], (np.cumsum(whole) - 1)[row] * hierarchy.n_nodes + node, -1)
        origin = distinct[whole] // span
        horizon = np.arange(len(origin)) - np.searchsorted(origin, origin) + 1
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
        self, rows: Rows, hierarchy: Hierarchy, calendar: Calendar, is_history: bool
    ) -> tuple[Array, Array]:
        assert rows.order is not None and isinstance(hierarchy, CyclicHierarchy)
        if unknown := set(np.unique(rows.order).tolist()) - set(hierarchy.orders):
            raise ValueError(
                f"The table has order {listed(unknown)}, but the hierarchy's are "
                f"{hierarchy.orders}."
            )
        cycle, slot = np.empty((2, len(rows.time)), dtype=np.int64)
        for origin in [None] if rows.origin is None else np.unique(rows.origin):
            at: Any = slice(None) if origin is None else np.flatnonzero(rows.origin == origin)
            own, is_past = rows if origin is None else rows.take(at), is_history and origin is None
            cycle[at], slot[at] = cycles(
                calendar.periods(own), own, hierarchy.period, self.dated_by, is_history=is_past
            )
        starts = np.zeros(hierarchy.period + 1, dtype=np.int64)
        starts[list(hierarchy.orders)] = [
            slots.start for slots in hierarchy.grid.order_slots.values()
        ]
        return cycle, starts[rows.order] + slot


def series_of(hierarchy: Hierarchy) -> CrossSectionalHierarchy:
    series = (
        hierarchy.cross_sectional if isinstance(hierarchy, CrossTemporalHierarchy) else hierarchy
    )
    assert isinstance(series, CrossSectionalHierarchy)
    return series


def _require_unique(rows: Rows, cell: Array) -> None:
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

"""The history of one hierarchy, as arrays: its actuals, each model's forecasts, and their rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from reconcile._engine._surprise import PERIODS_COMPARED
from reconcile._engine._windows import Grid
from reconcile._engine.learning._past_errors import PastErrors
from reconcile._messages import warn
from reconcile._reading import Rows, cross_section_of, recoded_as
from reconcile._reading.time import KeptTimes, Periods
from reconcile._steps import MISMATCH, History
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import Hierarchy, KeyCodes, first_rows, group_ids
from reconcile.linalg import (
    SOLVER_ROUNDING,
    Array,
    DiagonalMatrix,
    Mask,
    Solver,
    has_gaps,
    map_rows,
    reciprocal,
)

_GROWTH = 1.5


class Appender:
    """Appends rows to arrays, at a cost that does not grow with their length.

    Each result is the start of a longer array, which has room for the next rows.
    """

    def __init__(self) -> None:
        self._storage_of: dict[int, tuple[Array, Array]] = {}

    def appended(self, rows: Array, more: Array) -> Array:
        """Return `rows` and then `more`. Both stay as they are."""
        length = len(rows) + len(more)
        # The room is given away once, since two results must not share it.
        _, storage = self._storage_of.pop(id(rows), (rows, rows))
        if len(storage) < length:
            storage = np.empty((int(_GROWTH * length), rows.shape[1]), dtype=rows.dtype)
            storage[: len(rows)] = rows
        result = storage[:length]
        result[len(rows) :] = more
        self._storage_of[id(result)] = (result, storage)
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """A stored copy has no spare room."""
        return Appender, ()


@dataclass(frozen=True)
class RowRecord:
    """What it takes to turn a history's arrays back into rows.

    Attributes
    ----------
    keys : KeyCodes
        Those of the series that have had a row.
    places : int array
        The place of each of those in the cross-section.
    times : KeptTimes
        For each slot of each window.
    has_row : mask of shape (windows, nodes)
    width : int
        The number of slots in a window.
    """

    keys: KeyCodes
    places: Array
    times: KeptTimes
    has_row: Mask
    width: int
    appender: Appender = field(default_factory=Appender)

    @staticmethod
    def of(grid: Grid, nodes: Array, width: int) -> "RowRecord":
        """Describe the rows of a grid. `nodes` has each one's series."""
        rows = grid.rows
        placed = np.flatnonzero(grid.cell >= 0)
        cell = grid.cell[placed]
        has_row = np.zeros(grid.shape, dtype=bool)
        has_row.ravel()[cell] = True
        row_of_slot = np.full(grid.shape[0] * width, placed[0])
        row_of_slot[cell // grid.shape[1] * width + cell % width] = placed
        places = np.empty(rows.keys.codes.shape[1], dtype=np.intp)
        places[rows.series] = nodes
        return RowRecord(rows.keys, places, KeptTimes.of(rows.times, row_of_slot), has_row, width)

    def followed_by(self, later: "RowRecord") -> "RowRecord":
        """Add windows of the same hierarchy, whose series are among these."""
        has_row = self.appender.appended(self.has_row, later.has_row)
        return replace(self, times=self.times.followed_by(later.times), has_row=has_row)

    def since(self, window: int) -> "RowRecord":
        """Forget the windows before one."""
        times = self.times.take(slice(window * self.width, None))
        return RowRecord(self.keys, self.places, times, self.has_row[window:].copy(), self.width)

    def joined(self, later: Rows) -> Rows:
        """Return a row for each cell in `has_row`, in C order, and then the `later` rows."""
        window, node = np.nonzero(self.has_row)
        place, slot = np.divmod(node, self.width)
        series_at = np.zeros(self.places.max() + 1, dtype=np.intp)
        series_at[self.places] = np.arange(len(self.places))

        later_keys = recoded_as(later.keys, self.keys)
        codes = np.hstack([self.keys.codes, later_keys.codes])
        ids = group_ids(codes)
        keys = later_keys._replace(codes=codes[:, first_rows(ids)])
        series = np.concatenate([ids[series_at[place]], ids[len(self.places) + later.series]])
        times = self.times.joined(window * self.width + slot, later.times)
        positions = np.arange(len(series))
        return Rows(positions, series, keys, times).take(positions)


def with_missing_sums(hierarchy: Hierarchy, actuals: Array) -> Array:
    """Return actuals of shape (windows, nodes) with each null sum filled from its parts."""
    if not has_gaps(actuals):
        return actuals
    return np.where(np.isnan(actuals), map_rows(hierarchy.constraints.sum_up, actuals), actuals)


def sum_between(
    hierarchy: Hierarchy, actuals: Array, periods: Periods, start: int, stop: int
) -> Array | None:
    """Sum each series' actuals over the finest grain that tiles a span. None if none does."""
    is_inside = (periods.start >= start) & (periods.stop <= stop)
    for grain in periods.lengths():
        inside = np.flatnonzero(is_inside & (periods.grain == grain))
        first_origins = np.unique(periods.start[inside], return_index=True)[1]
        inside = inside[first_origins]
        if (periods.stop - periods.start)[inside].sum() != stop - start:
            continue
        completed = _completed(hierarchy, actuals[inside])
        if completed is not None:
            return completed.sum(axis=0)
    return None


def _completed(hierarchy: Hierarchy, actuals: Array) -> Array | None:
    """Fill null actuals with what their sums leave, or return None if those do not show it."""
    sums = hierarchy.constraints
    top = sums.sizes().argmax()
    summed = map_rows(sums.sum_up, np.nan_to_num(actuals))
    if not has_gaps(actuals[:, sums.bottom]):
        return summed
    is_off = ~np.isclose(summed, actuals, SOLVER_ROUNDING, 0) & ~np.isnan(actuals)
    if not has_gaps(actuals[:, top]) and not is_off.any():
        return summed  # The totals leave nothing for the nulls.
    implied = Solver(sums, DiagonalMatrix(sums.sizes())).project(actuals)
    actuals = np.where(np.isnan(actuals), implied, actuals)
    summed = map_rows(sums.sum_up, np.nan_to_num(actuals))
    unknown = sums.bottom[np.isnan(actuals[:, sums.bottom]).any(axis=0)]
    if not len(unknown):
        return summed
    are_negligible = np.allclose(summed[:, top], actuals[:, top], MISMATCH, 0)
    outcome = "those count as zero" if are_negligible else "its sums along time are left open"
    text = (
        f"{hierarchy.labels.listed(unknown)} have null actuals in a period that has begun, so "
        f"{outcome}. Fill them in."
    )
    names = [hierarchy.names[node] for node in unknown]
    warn(AssumptionWarning(text, kind="null_actuals", subject=names, override="target"))
    return summed if are_negligible else None


class PastSizes(NamedTuple):
    """For each series, its mean absolute actual, and whether a plan may make it negative."""

    sizes: Array
    may_be_negative: Array


@dataclass(frozen=True)
class Past:
    """All that a `Group` learns from. Its arrays have shape (windows, nodes), the latest last.

    On a calendar no window repeats. `hierarchy` is then the cross-section, and the arrays have a
    row for each of `periods`: coarsest grain first, and within a grain in time order.

    Attributes
    ----------
    hierarchy : Hierarchy
    actuals : array or None
    histories : dict of History, by model
    periods : Periods or None
    errors : dict of PastErrors, by model
        Measured only where a combination, or forecasts from several origins, need them.
    has_several_measures : bool
        Whether the models forecast different things, such as units and revenue. Each one's actuals
        are then in its history, and `actuals` are those of the first.
    ratio_forecasts : dict of arrays, or None
        The past forecasts of the ratios that are reconciled jointly with their measures.
    record : RowRecord or None
        The rows that the arrays were made from, if that was a table.
    """

    hierarchy: Hierarchy
    actuals: Array | None
    histories: dict[str, History]
    periods: Periods | None = None
    errors: dict[str, PastErrors] = field(default_factory=dict)
    has_several_measures: bool = False
    ratio_forecasts: dict[str, Array] | None = None
    record: RowRecord | None = None

    def forecasts(self) -> dict[str, Array]:
        """Return all the past forecasts that there are, by model or ratio."""
        of_models = {name: past.X for name, past in self.histories.items() if past.X is not None}
        return of_models | (self.ratio_forecasts or {})

    def followed_by(self, later: "Past") -> "Past":
        """Add the windows of a past with the same hierarchy and forecasts, and no `errors`."""
        assert self.record is not None
        assert later.record is not None
        appender = self.record.appender
        joined: dict[int, Array] = {}  # By identity, since the models may share their actuals.
        for rows, more in zip(_arrays_of(self), _arrays_of(later), strict=True):
            if id(rows) not in joined:
                joined[id(rows)] = appender.appended(rows, more)
        record = self.record.followed_by(later.record)
        return replace(self._mapped(lambda rows: joined[id(rows)]), record=record)

    def since(self, window: int) -> "Past":
        """Forget the windows before one, in a past with no `periods` or `errors`."""
        assert self.record is not None
        kept = {id(rows): rows[window:].copy() for rows in _arrays_of(self)}
        return replace(self._mapped(lambda rows: kept[id(rows)]), record=self.record.since(window))

    def largest_actual(self) -> float:
        """Return the size of the largest actual, or 0 if there is none."""
        if self.actuals is None:
            return 0.0
        return float(np.fmax.reduce(np.abs(self.actuals), axis=None, initial=0.0))

    def of_model(self, model: str) -> "Past":
        """Return the past whose `actuals` are those that a model forecasts."""
        if not self.has_several_measures:
            return self
        return replace(self, actuals=self.histories[model].y, has_several_measures=False)

    def finest_history(self, model: str) -> History:
        """Return a model's history. On a calendar, keep only the finest grain."""
        if self.periods is None:
            return self.histories[model]
        return self.histories[model].rows(self._is_finest)

    def finest_of_series(self, model: str, series: int) -> History:
        """Return one series' past forecasts and actuals at the finest grain, as flat arrays."""
        history = self.histories[model]
        if history.X is None or history.y is None:
            return History()
        cells = self._finest_cells(series)
        return History(history.X[cells].ravel(), history.y[cells].ravel())

    def finest(self, rows: Array, n_last: int | None = None) -> Array:
        """Turn one of the arrays into shape (finest periods, series), or some `n_last` of those."""
        grid = self.hierarchy.grid
        rows = rows[self._is_finest]
        if n_last is not None:
            rows = rows[-(n_last // grid.period + 1) :]
        return grid.by_order(rows, 1)

    def latest_actuals(self, series: Array) -> Array:
        """Return the finest actuals that a surprise is judged by. The series −1 has none."""
        if self.actuals is None:
            return np.empty((0, len(series)))
        return np.where(series < 0, np.nan, self.finest(self.actuals, PERIODS_COMPARED)[:, series])

    def finest_dates(self) -> Array:
        """Return the date of each row of `finest`, if the past was a table."""
        assert self.record is not None
        grid = self.hierarchy.grid
        dates = self.record.times.columns["date"].reshape(-1, grid.width)
        return dates[self._is_finest][:, grid.order_slots[1]].ravel()

    def last_actuals(self) -> Array | None:
        """Return each series' actual in the latest finest period: of several, the largest."""
        if self.actuals is None:
            return None
        if self.has_several_measures:
            by_model = [self.of_model(model).last_actuals() for model in self.histories]
            return np.fmax.reduce(np.abs(np.array(by_model)))
        return self.actuals[-1].reshape(self.hierarchy.grid.n_series, -1)[:, -1]

    def sizes(self, source: Array) -> PastSizes:
        """Describe the finest actuals of the series at some places. −1 is a series with none."""
        grid = self.hierarchy.grid
        finest = np.empty((0, grid.n_series))
        if self.actuals is not None:
            finest = self.finest(self.actuals)
        sizes = np.nansum(np.abs(finest), axis=0) * reciprocal((~np.isnan(finest)).sum(axis=0))
        may_be_negative = (finest < 0).any(axis=0) | (self.actuals is None)
        return PastSizes(np.append(sizes, 0.0)[source], np.append(may_be_negative, False)[source])

    def _mapped(self, change: Callable[[Array], Array]) -> "Past":
        def changed(rows: Array | None) -> Array | None:
            return None if rows is None else change(rows)

        histories = {
            model: History(changed(history.X), changed(history.y))
            for model, history in self.histories.items()
        }
        ratios = {name: change(rows) for name, rows in (self.ratio_forecasts or {}).items()}
        return replace(
            self, actuals=changed(self.actuals), histories=histories, ratio_forecasts=ratios
        )

    def _finest_cells(self, series: int) -> tuple[Array | slice, slice]:
        grid = self.hierarchy.grid
        stop = (series + 1) * grid.width
        return self._is_finest, slice(stop - grid.period, stop)

    @property
    def _is_finest(self) -> Array | slice:
        if self.periods is None:
            return slice(None)
        return self.periods.grain == self.periods.grain[-1]


def finest_in_slots(hierarchy: Hierarchy) -> Array:
    """Return how many finest periods each slot of a series sums. For a stock or a mean it is 1."""
    grid = hierarchy.grid
    counts = hierarchy.constraints.sum_up(np.ones((hierarchy.n_nodes, 1)))
    return counts.reshape(grid.n_series, grid.width)[cross_section_of(hierarchy).bottom[0]]


def _arrays_of(past: Past) -> list[Array]:
    """Return every array of shape (windows, nodes), in a fixed order."""
    actuals = [past.actuals, *(history.y for history in past.histories.values())]
    return [rows for rows in actuals if rows is not None] + list(past.forecasts().values())

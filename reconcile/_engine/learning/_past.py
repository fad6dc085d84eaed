"""The history of one hierarchy, as arrays: its actuals, and each model's past forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from reconcile._engine._surprise import PERIODS_COMPARED
from reconcile._engine.learning._past_errors import PastErrors
from reconcile._engine.learning._row_record import RowRecord
from reconcile._reading import cross_section_of
from reconcile._reading.time import Periods
from reconcile._steps import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal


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

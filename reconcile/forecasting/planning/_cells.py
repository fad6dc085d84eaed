"""A plan for any number of measures, placed among a history's series and periods."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._engine import CellLimits
from reconcile._engine.plans import PlanCells, covering
from reconcile._messages import advice, counted, listed, setting, shown, warn
from reconcile._reading.time import Calendar, Grain, Moment, note_budgets, place_moments
from reconcile.exceptions import AssumptionWarning, FallbackWarning, InputError
from reconcile.forecasting._future import Placed
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._new_series import Grown, with_planned_series
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array, Mask, Sparse

_SIGNS = {"fixed": "=", "lower": "at least", "upper": "at most"}


class Spans(NamedTuple):
    """Runs of finest periods, from `start` up to but not including `stop`; each of shape (rows,).

    The history's first period is 0. A row that is long past, or far ahead, has a run that is too.
    """

    start: Array
    stop: Array

    def covers(self, first: int, n_periods: int) -> Sparse:
        """Return ones for what each run has of `n_periods` periods, from the period `first` on."""
        parts = sparse.csr_array(np.ones((len(self.start), 1)))
        start, stop = np.clip(np.array(self) - first, 0, n_periods)
        return covering(parts, start, stop, n_periods)


def read_spans(placed: Placed, sales: Sales, lines: list[Timeline]) -> Spans:
    """Place each row by its date and its grain, which need not be one of the `lines`."""
    finest = lines[0]
    table_rows = placed.rows.position
    are_dates = isinstance(placed.dates, pd.DatetimeIndex)
    if len(table_rows) and are_dates != isinstance(finest.dates, pd.DatetimeIndex):
        fault = f"Its date is not of the history's kind, such as {shown(finest.dates[0])}."
        raise _row_error(table_rows, fault)
    label_codes, labels = pd.factorize(placed.grains)
    grains = [
        _other_grain(label, finest, table_rows[label_codes == code])
        for code, label in enumerate(labels)
    ]
    date_codes, dates = pd.factorize(placed.dates)
    codes, pairs = pd.factorize(date_codes * len(labels) + label_codes)
    moments = [Moment(dates[pair // len(labels)], grains[pair % len(labels)]) for pair in pairs]
    calendar = Calendar(finest.dates, finest.n_past, sales.frequency)
    try:
        calendar, places = place_moments(moments, calendar)
    except InputError as error:
        fault = f"Its date {shown(moments[error.position].date)} {error}"
        if error.kind == "between_periods":
            fault += " Check it; or, for a longer period, name that in a column 'grain'."
        raise _row_error(table_rows[codes == error.position], fault) from None
    note_budgets(places, calendar)
    runs = np.array([calendar.run_of(place) for place in places], dtype=np.intp)
    return Spans(*runs.reshape(-1, 2)[codes].T)


def slot_spans(lines: list[Timeline]) -> Spans:
    """Return the spans of the future periods of all lines."""
    sums = sparse.vstack([line.sums[line.n_past :] for line in lines], format="csr")
    start = np.minimum.reduceat(sums.indices, sums.indptr[:-1])
    return Spans(start, start + np.diff(sums.indptr))


def _row_error(rows: Array, fault: str) -> InputError:
    text = f"Row {rows[0]} of future cannot be planned. {fault}"
    return InputError(text, kind="plan_period", rows=rows.tolist(), fault=fault)


def _other_grain(label: str, finest: Timeline, rows: Array) -> str | None:
    """Return the checked label of some rows' grain, or None if that is the history's own."""
    if label == finest.label:
        return None
    if finest.grain is None:
        raise _row_error(rows, "A grain needs dates, and the history has period numbers. Drop it.")
    try:
        return Grain.of(label).label
    except ValueError as error:
        raise _row_error(rows, str(error)) from None


@dataclass(frozen=True)
class PlacedPlan:
    """The figures that are still to come, from the table `future` or from the command's file.

    A *place* is a series and a run of periods, which several cells may share.

    Attributes
    ----------
    cells : PlanCells
        Their nodes are those of the `grown` history, whose first period is 0.
    measures : array of shape (cells,)
        The name of each one's measure.
    rows : int array of shape (cells,)
        The numbers by which an error tells the caller which cells it means.
    grown : Grown
    describe : callable
        Names the cell at a position, and gives its figures.
    """

    cells: PlanCells
    measures: Array
    rows: Array
    grown: Grown
    describe: Callable[[int], str]

    @staticmethod
    def blank(history: SettledSales) -> "PlacedPlan":
        none = np.zeros(0, dtype=np.intp)
        return PlacedPlan(PlanCells.of(none, none, none, {}), none, none, Grown.of(history), str)

    @cached_property
    def place(self) -> Array:
        """The number of each cell's place."""
        return group_ids(np.array([self.cells.nodes, self.cells.start, self.cells.stop]))

    @cached_property
    def limits(self) -> dict[str, CellLimits]:
        """The figures of each measure that has any, with shape (places,)."""
        by_measure = {}
        for measure in pd.unique(self.measures):
            cells = np.flatnonzero(self.measures == measure)
            by_place = {}
            for kind, values in self.cells.take(cells).limits.items():
                is_set = ~np.isnan(values)
                self._refuse_repeats(cells[is_set], kind)
                by_place[kind] = np.full(self.place.max() + 1, np.nan)
                by_place[kind][self.place[cells[is_set]]] = values[is_set]
            by_measure[measure] = CellLimits(**by_place)
        return by_measure

    def places_with(self, limits: CellLimits) -> PlanCells:
        """Return a cell for each place, with some limits of that shape."""
        places = self.cells.take(first_rows(self.place))
        return PlanCells.of(places.nodes, places.start, places.stop, limits._asdict())

    def by_slot(self, limits: CellLimits, lines: list[Timeline]) -> dict[str, Array]:
        """Return the limits of the places that are rows of the result: shape (nodes, slots)."""
        if not limits.are_given:
            return {}
        n_nodes = self.grown.history.sales.series.n_nodes
        return self.places_with(limits).by_slot(n_nodes, slot_spans(lines))

    def cells_at(self, places: list[int], measure: str | None = None) -> Array:
        """Return a measure's cells at some places; or where it has none, those of the others."""
        is_there = np.isin(self.place, places)
        is_own = is_there & (self.measures == measure)
        return np.flatnonzero(is_own | (is_there & ~np.isin(self.place, self.place[is_own])))

    def describe_place(self, place: int, measure: str | None = None) -> str:
        return " and ".join(map(self.describe, self.cells_at([place], measure).tolist()))

    def _refuse_repeats(self, cells: Array, kind: str) -> None:
        """Two values for one place may be meant as its parts, by a key that the history lacks."""
        places = self.place[cells]
        is_repeat = pd.Index(places).duplicated()
        if is_repeat.any():
            pair = cells[places == places[is_repeat.argmax()]][:2]
            rows = self.rows[pair].tolist()
            subject = [self.describe(cell) for cell in pair]
            raise InputError(
                f"Row {rows[1]} of future has a value for {kind}=, but so has an earlier row for "
                f"the same series and period, row {rows[0]}: {'; '.join(subject)}. Keep one.",
                kind="plan_repeat",
                subject=subject,
                rows=rows,
            )


def plan_of_rows(
    placed: Placed, history: SettledSales, lines: list[Timeline], spread: str
) -> PlacedPlan:
    """Place the rows of `future`. To be spread by errors, each must be among the forecasts."""
    finest = lines[0]
    grown = Grown.of(history)
    nodes = placed.nodes
    if spread == "errors":
        slots = placed.slots_among(lines)
        spans = Spans(*np.array(slot_spans(lines))[:, slots])
    else:
        spans = read_spans(placed, history.sales, lines)
        rows = placed.rows.position
        is_ahead = are_ahead(spans, finest.dates, finest.n_past, rows, "future", "row {}".format)
        spans = Spans(*np.array(spans)[:, is_ahead])
        placed = placed.take(np.flatnonzero(is_ahead))
        grown, nodes = _with_new_series(history, placed)
    cells = PlanCells.of(nodes, *spans, placed.limits)
    has_several_measures = len(pd.unique(placed.measures)) > 1

    def describe(cell: int) -> str:
        series = grown.history.sales.series.names[nodes[cell]]
        period = f"at {shown(placed.dates[cell])}"
        if cells.stop[cell] - cells.start[cell] > 1:
            period = f"in the {placed.grains[cell]} of {shown(placed.dates[cell])}"
        figures = [
            f"{_SIGNS[kind]} {values[0]:,.12g}"
            for kind, values in cells.take(np.array([cell])).limits.items()
        ]
        text = f"{series} {period} {' and '.join(figures)}"
        if has_several_measures:
            text += f" ({placed.measures[cell]})"
        return text

    return PlacedPlan(cells, placed.measures, placed.rows.position, grown, describe)


def _with_new_series(history: SettledSales, placed: Placed) -> tuple[Grown, Array]:
    if (placed.nodes >= 0).all():
        return Grown.of(history), placed.nodes
    keys = placed.rows.keys.take(placed.rows.series)
    grown, nodes = with_planned_series(
        history, keys, placed.rows.position, "Row {} of future".format
    )
    names = grown.new_names()
    text = (
        f"The plan has {listed(names)}, with no history. Each is taken for a new series, and added "
        "to its sums. If it is not new, check its spelling."
    )
    warn(AssumptionWarning(text, kind="plan_new_series", subject=names, override="future"))
    return grown, nodes


def are_ahead(
    spans: Spans | Array,
    dates: pd.Index,
    n_past: int,
    rows: Array,
    source: str,
    address: Callable[[int], str],
) -> Mask:
    """Mark the figures that bear on the horizon, and say which are left out.

    `spans` are their starts and stops among the `dates` of the history and the horizon. They stand
    in some `rows` of a `source`, and each of those has an `address`.
    """
    start, stop = spans
    # A total's year may go on after the horizon. Figures in the rest of it take their share.
    end = stop[start < len(dates)].max(initial=len(dates))
    has_passed = stop <= n_past
    is_too_late = (start >= end) | (stop > end)

    def left_out(is_left_out: Mask, periods: str) -> tuple[str, list[int]]:
        figures = counted(int(is_left_out.sum()), "figure")
        example = address(rows[is_left_out][0])
        text = f"{source}: left out {figures} for periods {periods}, such as {example}."
        return text, np.unique(rows[is_left_out]).tolist()

    if has_passed.any():
        text, numbers = left_out(has_passed, "that have their actuals now")
        warn(AssumptionWarning(text, kind="plan_passed", override="future", rows=numbers))
    if is_too_late.any():
        text, numbers = left_out(is_too_late, f"after the horizon ends on {shown(dates[-1])}")
        text += advice(" Raise ", setting("h"), " to take them in.")
        warn(FallbackWarning(text, kind="plan_too_late", override="h", rows=numbers))
    return ~has_passed & ~is_too_late

"""The rows of a plan that are still to come, each as a series and a run of periods."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._time import shown
from reconcile.exceptions import AssumptionWarning, FallbackWarning, InputError
from reconcile.forecasting._future import Placed
from reconcile.forecasting._options import STATISTICAL
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.planning._new_series import Grown, with_planned_series
from reconcile.forecasting.planning._spans import Spans, read_spans, slot_spans
from reconcile.linalg import Array

_SIGNS = {"fixed": "=", "lower": "at least", "upper": "at most"}


class Cells(NamedTuple):
    """A plan, placed in a history. `place_cells` makes it.

    Attributes
    ----------
    placed : Placed
        A row for each cell.
    grown : Grown
    nodes : int array of shape (cells,)
        Each cell's series in the grown history.
    spans : Spans
    n_steps : int
        How many periods must be forecast: the horizon, or up to the end of the last cell.
    """

    placed: Placed
    grown: Grown
    nodes: Array
    spans: Spans
    n_steps: int

    def take(self, cells: Array) -> "Cells":
        """Keep the cells at some positions."""
        spans = Spans(self.spans.start[cells], self.spans.stop[cells])
        return self._replace(placed=self.placed.take(cells), nodes=self.nodes[cells], spans=spans)

    def with_limits(self, limits: dict[str, Array]) -> "Cells":
        return self._replace(placed=self.placed._replace(limits=limits))

    def by_slot(self, lines: list[Timeline]) -> dict[str, Array]:
        """Return the limits on rows of the result, of shape (nodes, periods of `lines`)."""
        slots = pd.MultiIndex.from_arrays(slot_spans(lines))
        distinct = slots.unique()
        place = distinct.get_indexer(pd.MultiIndex.from_arrays(self.spans))
        by_slot = {}
        for argument, limits in self.placed.limits.items():
            is_set = (place >= 0) & ~np.isnan(limits)
            values = np.full((self.grown.history.sales.series.n_nodes, len(distinct)), np.nan)
            values[self.nodes[is_set], place[is_set]] = limits[is_set]
            by_slot[argument] = values[:, distinct.get_indexer(slots)]
        return by_slot

    def name(self, cell: int) -> str:
        """Name a cell, as in "shop=A at 2025-03-01"."""
        series = self.grown.history.sales.series.names[self.nodes[cell]]
        date = shown(self.placed.dates[cell])
        if self.spans.stop[cell] - self.spans.start[cell] > 1:
            return f"{series} in the {self.placed.grains[cell]} of {date}"
        return f"{series} at {date}"

    def describe(self, cell: int, so_far: float = 0.0) -> str:
        """Name a cell and its values, as in "shop=A at 2025-03-01 = 120"."""
        values = [
            f"{_SIGNS[argument]} {limits[cell]:,.12g}"
            for argument, limits in self.placed.limits.items()
            if not np.isnan(limits[cell])
        ]
        text = f"{self.name(cell)} {' and '.join(values)}"
        if so_far:
            text += f", with {so_far:,.12g} in the history already"
        return text

    def refuse_repeats(self) -> None:
        """Two values for one cell may be meant as its parts, by a key that the history lacks."""
        places = pd.MultiIndex.from_arrays([self.nodes, *self.spans])
        for argument, limits in self.placed.limits.items():
            given = np.flatnonzero(~np.isnan(limits))
            repeats = given[places[given].duplicated()]
            if len(repeats):
                pair = [given[places[given] == places[repeats[0]]][0], repeats[0]]
                rows = self.placed.rows.position[pair].tolist()
                subject = [self.describe(cell) for cell in pair]
                raise InputError(
                    f"Rows {rows[0]} and {rows[1]} of future both give {argument}= for one "
                    f"series and period: {'; '.join(subject)}. Keep one.",
                    kind="plan_repeat",
                    subject=subject,
                    rows=rows,
                )


def place_cells(placed: Placed, history: SettledSales, lines: list[Timeline]) -> Cells:
    """Place a plan's rows, and leave out those that have passed or lie beyond the horizon."""
    sales = history.sales
    if STATISTICAL in (*sales.schema.keys, sales.schema.time):
        raise ValueError(f"A plan needs the column {STATISTICAL!r} for itself. Rename yours.")
    finest = lines[0]
    start, stop = read_spans(placed, sales, lines)
    has_passed = stop <= finest.n_past
    # A total's year may go on after the horizon. Rows in the rest of it take their share.
    end = stop[start < len(finest.dates)].max(initial=len(finest.dates))
    is_too_late = (start >= end) | (stop > end)
    _report_passed(placed.rows.position[has_passed], finest)
    _report_too_late(placed.rows.position[is_too_late], finest)

    kept = np.flatnonzero(~has_passed & ~is_too_late)
    placed = placed.take(kept)
    grown, nodes = with_planned_series(history, placed)
    return Cells(placed, grown, nodes, Spans(start[kept], stop[kept]), int(end - finest.n_past))


def _report_passed(rows: Array, finest: Timeline) -> None:
    if len(rows):
        text = (
            f"The history reaches {shown(finest.dates[finest.n_past - 1])}, so the plan's "
            f"{counted(len(rows), 'row')} for periods that have passed cannot change anything."
        )
        warn(AssumptionWarning(text, kind="plan_passed", override="future", rows=rows.tolist()))


def _report_too_late(rows: Array, finest: Timeline) -> None:
    if len(rows):
        text = (
            f"The forecasts end at {shown(finest.dates[-1])}, which leaves out the plan's "
            f"{counted(len(rows), 'row')} for later periods. Raise h to take them in."
        )
        warn(FallbackWarning(text, kind="plan_too_late", override="h", rows=rows.tolist()))

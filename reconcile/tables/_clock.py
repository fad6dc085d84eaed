"""Where a table's rows lie in time, read as `fit` first read them."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.tables._calendar import Calendar, Dating, dating_of
from reconcile.tables._layout import Grid, Layout
from reconcile.tables._origins import merged_origins, steps_ahead, steps_by_kind
from reconcile.tables._rows import Rows
from reconcile.tables._spans import spans_of


class Clock:
    """Knows the finest period of a table without grains, and which end dates its coarse rows."""

    def __init__(
        self, layout: Layout, calendar: Calendar | None, dating: Dating | None = None
    ) -> None:
        self.layout, self.calendar, self.dating = layout, calendar, dating

    @staticmethod
    def of(layout: Layout, rows: Rows, target: Array | None) -> "Clock":
        clock = Clock(layout, None if layout.order is None else Calendar.of(rows))
        if layout.order is not None and layout.dated_by == "auto":
            clock.dating = clock.dating_in(rows, target)
        elif rows.kind is None and not layout.is_spanned:
            with suppress(ValueError):  # Labels have no calendar, and need none.
                clock.calendar = Calendar.of(rows)
        return clock

    def grid(self, rows: Rows, hierarchy: Hierarchy, *, is_history: bool) -> Grid:
        return self.layout.grid(
            rows, hierarchy, self.calendar, self._dated_by(rows), is_history=is_history
        )

    def merged(self, rows: Rows) -> Rows:
        return rows if rows.origin is None or rows.kind is None else self.spans(rows)[0]

    def spans(self, rows: Rows) -> tuple[Rows, Array, Array]:
        """Return the rows with one origin for all kinds of period, and their starts and stops."""
        start = rows.time.codes.astype(np.int64)
        stop = start + 1
        if self.layout.is_spanned:
            of_row, periods = spans_of(rows, self.layout.dated_by)
            start, stop = periods.start[of_row], periods.stop[of_row]
        elif (order := rows.order) is not None:
            assert self.calendar is not None
            start = self.calendar.periods(rows) - (order - 1) * (self._dated_by(rows) == "end")
            stop = start + order
        return rows._replace(origin=merged_origins(rows, start, stop)), start, stop

    def steps(self, rows: Rows) -> Array:
        """Return how many periods of its own kind each row is ahead."""
        if rows.origin is not None and rows.kind is not None:
            with suppress(ValueError):  # Without a calendar, only the order of the dates is known.
                return steps_by_kind(*self.spans(rows))
        return steps_ahead(rows, self.calendar)

    def _dated_by(self, rows: Rows) -> str:
        if self.layout.order is None or self.layout.dated_by != "auto":
            return self.layout.dated_by
        dating = self.dating_in(rows, None)
        return "start" if dating is None else dating.side

    def dating_in(self, rows: Rows, target: Array | None) -> Dating | None:
        order = rows.order
        assert self.calendar is not None and order is not None
        periods = self.calendar.periods(rows)

        def misfit(side: str) -> float:
            """How far one series' coarse actuals are from the sums of its finest ones."""
            assert target is not None
            own = rows.series == rows.series[order.argmax()]
            values, start, size = (
                target[rows.position[own]],
                periods[own] - (order[own] - 1) * (side == "end"),
                order[own],
            )
            finest = pd.Series(values[size == 1]).groupby(start[size == 1]).first()
            sums = [
                finest.reindex(range(at, at + one)).sum(skipna=False)
                for at, one in zip(start[size > 1][:50], size[size > 1], strict=False)
            ]
            return float(
                pd.Series(np.abs(values[size > 1][:50] - sums)).mean() + 1e-6 * finest.abs().mean()
            )

        is_telling = target is not None and self.layout.aggregation == "sum"
        return dating_of(periods, order, self.dating, misfit if is_telling else None)

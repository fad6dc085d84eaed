"""Which of the history's finest periods each row of a plan covers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import counted, warn
from reconcile._plans import covering
from reconcile._time import DAY, Grain, local_days, look_early, shown
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.forecasting._future import Placed
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Sparse

_NO_PERIOD = (0, -1)


class Spans(NamedTuple):
    """Runs of finest periods, from `start` up to but not including `stop`; each of shape (rows,).

    The history's first period is 0. A row that is long past, or far ahead, may have an empty run.
    """

    start: Array
    stop: Array

    def covers(self, first: int, n_periods: int, parts: Sparse | None = None) -> Sparse:
        """Return ones for what each run has of `n_periods` periods, from the period `first` on.

        With `parts`, of shape (rows, series), those periods are repeated for each series.
        """
        if parts is None:
            parts = sparse.csr_array(np.ones((len(self.start), 1)))
        start, stop = np.clip(np.array(self) - first, 0, n_periods)
        return covering(parts, start, stop, n_periods)


def read_spans(placed: Placed, sales: Sales, lines: list[Timeline]) -> Spans:
    """Place each row by its date and its grain, which need not be one of the `lines`."""
    finest = lines[0]
    rows_of_label = {label: placed.grains == label for label in pd.unique(placed.grains)}
    grains = {
        label: _coarser_grain(label, finest, placed.rows.position[rows])
        for label, rows in rows_of_label.items()
    }
    # The calendar goes on past the end of any period that begins within the horizon.
    longest = max((grain.length / DAY for grain in grains.values() if grain), default=0.0)
    n_later = int(sales.frequency.periods_in(2 * longest)) + 1
    calendar = sales.frequency.dates_from(finest.dates[0], len(finest.dates) + n_later)

    spans = np.zeros((len(placed.dates), 2), dtype=np.intp)
    for label, rows in rows_of_label.items():
        codes, dates = pd.factorize(placed.dates[rows])
        table_rows = placed.rows.position[rows]
        if isinstance(dates, pd.DatetimeIndex) != isinstance(calendar, pd.DatetimeIndex):
            fault = f"Its date is not of the history's kind, such as {shown(calendar[0])}."
            raise _row_error(table_rows, fault)
        grain = grains[label]
        if grain is None:
            spans[rows] = _finest_spans(dates, finest.grain, calendar)[codes]
        else:
            by_date = [_coarse_span(date, grain, lines, calendar) for date in dates]
            spans[rows] = np.array(by_date)[codes]
            _note_whole_periods(grain, by_date, finest, calendar)
        is_between = spans[rows, 1] < 0
        if is_between.any():
            date = shown(placed.dates[rows][is_between][0])
            example = shown(lines[0].dates[lines[0].n_past])
            fault = (
                f"Its date {date} is not that of a period, such as {example}. Check it; or, for a "
                "longer period, name that in a column 'grain'."
            )
            raise _row_error(table_rows[is_between], fault)
    return Spans(*spans.T)


def slot_spans(lines: list[Timeline]) -> Spans:
    """Return the spans of the future periods of all lines."""
    sums = sparse.vstack([line.sums[line.n_past :] for line in lines], format="csr")
    start = np.minimum.reduceat(sums.indices, sums.indptr[:-1])
    return Spans(start, start + np.diff(sums.indptr))


def _row_error(rows: Array, fault: str) -> InputError:
    text = f"Row {rows[0]} of future cannot be planned. {fault}"
    return InputError(text, kind="plan_period", rows=rows.tolist(), fault=fault)


def _coarser_grain(label: str, finest: Timeline, rows: Array) -> Grain | None:
    """Return the grain with a label, or None if that is the history's own."""
    if label == finest.label:
        return None
    if finest.grain is None:
        raise _row_error(rows, "A grain needs dates, and the history has period numbers. Drop it.")
    try:
        grain = Grain.of(label)
    except ValueError as error:
        raise _row_error(rows, str(error)) from None
    if grain.length < finest.grain.length:
        raise _row_error(rows, f"Its grain {label!r} is finer than the history's {finest.label!r}.")
    if grain.length == finest.grain.length:
        return None
    return grain


def _finest_spans(dates: pd.Index, finest: Grain | None, calendar: pd.Index) -> Array:
    """Return an array of shape (dates, 2), with `_NO_PERIOD` for a date between two periods."""
    start = calendar.get_indexer(dates)
    if finest is not None and finest.months == 1:  # Its first and its last day name a month too.
        months = (dates.year - calendar[0].year) * 12 + dates.month - calendar[0].month
        is_named = (dates.is_month_start | dates.is_month_end) & (months >= 0)
        start = np.where((start < 0) & is_named, months, start)
    spans = np.where(start[:, None] < 0, _NO_PERIOD, np.column_stack([start, start + 1]))
    spans[(start < 0) & (dates < calendar[0])] = 0
    spans[(start < 0) & (dates > calendar[-1])] = len(calendar)
    return spans


def _coarse_span(
    date: pd.Timestamp, grain: Grain, lines: list[Timeline], calendar: pd.DatetimeIndex
) -> tuple[int, int]:
    """Return the finest periods whose dates lie in the period that a row's date names."""
    for line in lines:
        if line.label == grain.label and date in line.dates:
            parts = line.sums[[line.dates.get_loc(date)]].indices
            return parts.min(), parts.max() + 1
    finest = lines[0]
    assert finest.grain is not None
    walls = calendar.tz_localize(None)
    wall = date.tz_localize(None)
    if not finest.grain.is_subdaily and look_early(calendar):  # Each is the eve of its own day.
        if wall != wall.normalize():
            wall = wall.normalize() + DAY
        walls = local_days(calendar, are_early=True)
    begin = _beginning(wall, grain, finest.grain)
    end = begin + grain.step
    start, stop = walls.searchsorted([begin, end])
    if stop > finest.n_past and begin <= walls[0] - finest.grain.length:
        word = grain.word if grain.word.isalpha() else "period"
        text = (
            f"The history begins after the {word} from {shown(begin)} does. Only what it "
            "has of that period counts towards its plan."
        )
        warn(AssumptionWarning(text, kind="plan_before_history", override="future"))
    return start, stop


def _note_whole_periods(
    grain: Grain, spans: list[tuple[int, int]], finest: Timeline, calendar: pd.DatetimeIndex
) -> None:
    """Say which weeks make up a month or a year, since they do not fit it."""
    assert finest.grain is not None
    if not grain.months or finest.grain.months or finest.grain.length < 2 * DAY:
        return
    word = finest.grain.word
    covered = [
        f"{counted(int(stop - start), word)}, "
        f"{shown(calendar[start])} to {shown(calendar[stop - 1])}"
        for start, stop in sorted(set(spans))
        if finest.n_past < stop and start < min(stop, len(finest.dates))
    ]
    if covered:
        text = (
            f"A {word} is not split, but counts whole in the {grain.word} of its date. So the "
            f"plan's figures for a {grain.word} cover {'; '.join(covered)}."
        )
        warn(AssumptionWarning(text, kind="plan_whole_periods", override="future"))


def _beginning(date: pd.Timestamp, grain: Grain, finest: Grain) -> pd.Timestamp:
    """Return when the period begins that a row's date names.

    That is the calendar's, if the date lies at either end of one. Otherwise a month's last day ends
    a period, and its first begins one, as those of a fiscal year do.
    """
    if grain.is_subdaily:
        return date
    day = date.normalize()
    begin = grain.first_days(pd.DatetimeIndex([day]))[0]
    is_at_start = day < begin + finest.step
    is_at_end = grain.months and day + finest.step >= begin + grain.step
    if grain.is_anchored or is_at_start or is_at_end:
        return begin
    if not grain.months or day.is_month_start:
        begin = day
    elif day.is_month_end:
        begin = day + DAY - grain.step
    text = (
        f"The plan's {grain.word} of {shown(day)} is taken to run from {shown(begin)} to "
        f"{shown(begin + grain.step - DAY)}. To say which is meant, give a grain such as 'YS-APR', "
        "'QS' or 'W-SUN'."
    )
    warn(AssumptionWarning(text, kind="plan_period", subject=shown(day), override="future"))
    return begin

"""Which of the history's finest periods each row of a plan covers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._engine.plans import covering
from reconcile._messages import shown
from reconcile._reading.time import Calendar, Grain, Moment, note_budgets, place_moments
from reconcile.exceptions import InputError
from reconcile.forecasting._future import Placed
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Sparse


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

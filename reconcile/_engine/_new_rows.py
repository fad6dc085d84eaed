"""Compares new rows with the old ones: their series, their actuals and their forecasts."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from reconcile._engine._surprise import (
    PERIODS_COMPARED,
    Surprise,
    find_surprise,
    warn_of_surprising_actuals,
)
from reconcile._engine.learning._past import Past, RowRecord, finest_in_slots
from reconcile._engine.solving._problem import Inputs
from reconcile._messages import listed, shown, warn
from reconcile._reading import Rows, cross_section_of, find_codes, recoded_as
from reconcile._reading.time import Clock, RowTimes
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import Array, Mask

_FOR_FORECASTS = (
    "Reconciling passes that on to other series. Look for logs or other units, or for a zero that "
    "stands for a missing forecast."
)


def warn_of_replaced_series(known: KeyCodes, was_last_seen: Mask, later: KeyCodes) -> None:
    """Warn if new series come just as some stay away that the last period had.

    `was_last_seen` marks those among the `known` series. Rows of new series alone replace none.
    """
    later = recoded_as(later, known)
    is_new = find_codes(later.codes, known.codes) < 0
    is_gone = was_last_seen & (find_codes(known.codes, later.codes) < 0)
    if is_new.any() and not is_new.all() and is_gone.any():
        new = later.take(is_new).to_names()
        gone = known.take(is_gone).to_names()
        text = (
            f"The new rows have the new series {listed(new)}, and lack {listed(gone)}. If those "
            "have been renamed or have moved, they now count twice. Give each one name in the "
            "whole history, and call fit."
        )
        warn(UnreliableWarning(text, kind="replaced_series", subject=new, gone=gone))


def warn_of_surprising_past(past: Past, clock: Clock, earlier: RowRecord | None = None) -> None:
    """Check a table's last date, or all that come after those of an `earlier` record."""
    if past.actuals is None or past.record is None:
        return
    series = cross_section_of(past.hierarchy)
    dates = past.finest_dates()
    periods: Array | slice = slice(None)
    if "origin" in past.record.times.columns and dates.dtype.kind != "O":
        dates, periods = np.unique(dates, return_index=True)  # Each origin repeats some dates.
    first_new = len(dates) - 1
    if earlier is not None and dates.dtype.kind != "O":
        first_new = int((dates <= earlier.times.columns["date"].max()).sum())
    seasons: tuple[int, ...] = (1,)
    if clock.cadence is not None and dates.dtype.kind == "M":
        seasons = clock.cadence.grain.seasons

    def describe(node: int, period: int) -> tuple[str, str]:
        date = pd.Index(dates)[period]
        if past.record is not None and past.record.times.has_zone:
            date = date.tz_localize("UTC")
        return series.names[node], shown(date)

    total = int(series.constraints.sizes().argmax())
    for model, history in past.histories.items():
        if history.y is None:
            continue
        actuals = past.finest(history.y)[periods]
        if past.has_several_measures or model == next(iter(past.histories)):
            warn_of_surprising_actuals(actuals, total, first_new, seasons, describe)
        if history.X is not None and first_new < len(dates):
            latest = past.finest(history.X)[periods][-1]
            surprise = find_surprise(actuals, latest, np.arange(series.n_nodes))
            if surprise is not None:
                name, date = describe(int(surprise.cells[0]), -1)
                surprise.warn(f"In {model!r}, {name} at {date}", _FOR_FORECASTS, model)


def warn_of_surprising_forecasts(
    past: Past, clock: Clock, rows: Rows, past_nodes: Array, forecasts: Mapping[str, Array]
) -> None:
    """Check each model's `forecasts`. They and `past_nodes` have an item for each of the rows."""
    for model, cell, surprise in _surprises_in_rows(past, clock, rows, past_nodes, forecasts):
        surprise.warn(f"In {model!r}, {cell}", _FOR_FORECASTS, model)


def warn_of_surprising_limits(
    past: Past, clock: Clock, rows: Rows, past_nodes: Array, inputs: Mapping[str, Inputs]
) -> None:
    """Check the overrides, and the limits that a base forecast breaks. Zero is a decision."""
    figures = {}
    for model, columns in inputs.items():
        imposed = columns.imposed()
        if imposed is not None:
            figures[model] = np.where(imposed == 0, np.nan, imposed)[rows.position]
    for model, cell, surprise in _surprises_in_rows(past, clock, rows, past_nodes, figures):
        name = f"The override or limit of {model!r} for {cell}"
        surprise.warn(name, "Check it, and its units.", model)


def _surprises_in_rows(
    past: Past, clock: Clock, rows: Rows, past_nodes: Array, by_model: Mapping[str, Array]
) -> Iterator[tuple[str, str, Surprise]]:
    """Yield each model whose figures hold a surprise, with the name of its first cell."""
    if not by_model or past.actuals is None or not len(past.actuals):
        return
    n_periods = _n_finest_periods(past, clock, rows.times)
    for model, values in by_model.items():
        actuals = past.of_model(model).actuals
        assert actuals is not None
        finest = past.finest(actuals, PERIODS_COMPARED)
        surprise = find_surprise(finest, values, past_nodes, n_periods=n_periods)
        if surprise is not None:
            yield model, rows.text(int(surprise.cells[0])), surprise


def _n_finest_periods(past: Past, clock: Clock, times: RowTimes) -> Array | float:
    """Return how many of the past's finest periods each row is the sum of."""
    if past.periods is not None:
        of_row, periods = clock.periods(times)
        return (periods.stop - periods.start)[of_row] / min(past.periods.lengths().values())
    if times.kind is None:
        return 1.0
    grid = past.hierarchy.grid
    of_slot = finest_in_slots(past.hierarchy)
    of_order = {order: of_slot[slots.start] for order, slots in grid.order_slots.items()}
    return np.array([of_order.get(order, np.nan) for order in times.kind.values])[times.kind.codes]

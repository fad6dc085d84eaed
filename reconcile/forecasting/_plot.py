"""Gathers what the picture of a forecaster's result shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from reconcile._reading import as_frame, as_list, base_intervals, quotient
from reconcile._typing import AnyFrame, Frame
from reconcile.forecasting._fitted_models import FittedModels
from reconcile.forecasting._future import Future
from reconcile.forecasting._lookup import SeriesName, nodes_named
from reconcile.forecasting._options import FORECAST, MEASURE
from reconcile.forecasting.measures._fitted import FittedMeasures
from reconcile.forecasting.measures._solving import measure_of_rows, require_measure
from reconcile.linalg import Array
from reconcile.plotting import plot_outlook

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HORIZONS_SHOWN = 3  # Of history, so that the forecasts keep a quarter of the width.
_SEASONS_SHOWN = 2


def plot_measure(
    fitted: FittedMeasures,
    forecasts: Frame,
    measure: str | None,
    series: SeriesName | Sequence[SeriesName],
    ax: Axes | None,
) -> Axes:
    """Draw one measure of a table from `predict`: by default, the first that it has."""
    names = fitted.names
    if measure is not None:
        require_measure(measure, names.all, "measure=")
    if fitted.is_listed:
        measure, forecasts = _rows_of(measure, as_frame(forecasts), names.all)
    else:
        (measure,) = names.targets
    parts = [fitted.histories[part].actuals() for part in names.ratios.get(measure, [measure])]
    if measure in names.ratios:
        actuals = quotient(*parts)
    else:
        actuals = parts[0]
    axes = _draw(fitted.first, actuals, forecasts, series, ax)
    if fitted.is_listed:
        axes.set_ylabel(str(measure), parse_math=False)
    return axes


def _rows_of(measure: str | None, frame: AnyFrame, measures: list[str]) -> tuple[str, Frame]:
    """Return the measure to draw, and its rows."""
    if MEASURE in frame.columns:
        places = measure_of_rows(frame, measures)
        if measure is None:
            measure = measures[places.min(where=places >= 0, initial=len(measures) - 1)]
        frame = frame[np.flatnonzero(places == measures.index(measure))]
    if measure is None:
        raise ValueError(f"The table has no column {MEASURE!r}. Say in measure= what it holds.")
    if not len(frame):
        raise ValueError(f"The table has no forecasts of {measure!r}. Pass those of predict.")
    return measure, frame.to_native()


def _draw(
    fitted: FittedModels,
    actuals: Array,
    forecasts: Frame,
    series: SeriesName | Sequence[SeriesName],
    ax: Axes | None,
) -> Axes:
    """Draw the finest grain, after the recent `actuals`, which have shape (periods, nodes)."""
    sales = fitted.history.sales
    wanted = [series] if isinstance(series, Mapping | None) else as_list(series)
    if not wanted:
        raise ValueError("series is empty. Name a series or a level.")
    nodes = pd.unique(np.concatenate([nodes_named(sales, name) for name in wanted]))
    columns = {"reconciled": FORECAST}
    names = as_frame(forecasts).columns
    if "base" in names:
        columns["base"] = "base"
    intervals = base_intervals(FORECAST, names)
    if intervals:
        widest = max(intervals, key=lambda interval: interval.coverage)
        columns |= {"lower": widest.lower, "upper": widest.upper}

    table = Future(forecasts, sales)
    finest = next(iter(fitted.models))
    ahead = {kind: table.by_date(name, finest, nodes) for kind, name in columns.items()}
    dates = ahead["reconciled"].index
    lacking = nodes[ahead["reconciled"].isna().all().to_numpy()]
    if len(lacking):
        raise ValueError(
            f"The table has no forecasts of {sales.series.labels.listed(lacking)}. Pass the result "
            "of predict, or name other series."
        )
    n_shown = max(_HORIZONS_SHOWN * len(dates), _SEASONS_SHOWN * sales.frequency.season)
    recent = pd.DataFrame(actuals[-n_shown:, nodes], sales.dates[-n_shown:])
    return plot_outlook(recent, ahead, [sales.series.names[node] for node in nodes], ax)

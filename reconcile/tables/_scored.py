"""The interval or the quantiles by which a table's model is scored."""

from collections.abc import Collection

from reconcile._engine.backtests import Scored
from reconcile._reading import (
    base_intervals,
    numbers_of,
    quantile_intervals,
    quantiles_beside,
)
from reconcile._typing import AnyFrame
from reconcile.linalg import Array


def read_scored(frame: AnyFrame, name: str, forecast: Array, metrics: Collection[str]) -> Scored:
    """Return a model's forecasts, with as much of its spread as the `metrics` need."""
    if "coverage" not in metrics and "pinball" not in metrics:
        return Scored(forecast)
    intervals = base_intervals(name, frame.columns)
    columns = None
    if not intervals:
        columns = quantiles_beside(name, frame.columns)
        intervals = quantile_intervals(name, frame.columns)
    scored = Scored(forecast)
    if intervals:
        lower, upper = (numbers_of(frame, end, "the interval") for end in intervals[-1].ends)
        scored = Scored(forecast, lower, upper, intervals[-1].coverage)
    if columns is None:
        return scored
    values = [numbers_of(frame, column, "the quantiles") for column in columns.names]
    return scored._replace(quantiles=dict(zip(columns.probabilities, values, strict=True)))

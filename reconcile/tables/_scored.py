"""The interval or the quantiles by which a table's model is scored."""

from collections.abc import Collection

from reconcile._backtesting import Scored
from reconcile._schema import (
    Interval,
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
    if intervals := base_intervals(name, frame.columns):
        return _with_interval(frame, forecast, intervals[-1])
    columns = quantiles_beside(name, frame.columns)
    if columns is None:
        return Scored(forecast)
    scored = Scored(forecast)
    if intervals := quantile_intervals(name, frame.columns):
        scored = _with_interval(frame, forecast, intervals[-1])
    values = [numbers_of(frame, column, "the quantiles") for column in columns.names]
    return scored._replace(quantiles=dict(zip(columns.probabilities, values, strict=True)))


def _with_interval(frame: AnyFrame, forecast: Array, interval: Interval) -> Scored:
    lower = numbers_of(frame, interval.lower, "the interval")
    upper = numbers_of(frame, interval.upper, "the interval")
    return Scored(forecast, lower, upper, interval.coverage)

"""The interval or the quantiles by which a table's model is scored."""

from collections.abc import Collection, Mapping

from reconcile._backtesting import Scored
from reconcile._messages import listed, warn
from reconcile._schema import (
    Interval,
    QuantileColumns,
    base_intervals,
    numbers_of,
    quantile_intervals,
    quantiles_beside,
)
from reconcile._typing import AnyFrame
from reconcile.exceptions import UnreliableWarning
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
    elif "coverage" in metrics:
        _warn_of_no_interval(columns)
    values = [numbers_of(frame, column, "the quantiles") for column in columns.names]
    return scored._replace(quantiles=dict(zip(columns.probabilities, values, strict=True)))


def warn_of_unlike_quantiles(models: Mapping[str, Scored]) -> None:
    """Warn if a distribution's pinball loss stands beside one at other probabilities."""
    if all(model.quantiles is None for model in models.values()):
        return
    probabilities = {
        name: tuple(round(probability, 9) for probability in model.scored_quantiles)
        for name, model in models.items()
        if model.scored_quantiles
    }
    if len(set(probabilities.values())) > 1:
        text = (
            f"The pinball losses of {listed(probabilities)} are taken at different probabilities, "
            "so they cannot be compared. Keep only the quantiles that all of them have."
        )
        warn(UnreliableWarning(text, kind="unlike_quantiles", subject=list(probabilities)))


def _with_interval(frame: AnyFrame, forecast: Array, interval: Interval) -> Scored:
    lower = numbers_of(frame, interval.lower, "the interval")
    upper = numbers_of(frame, interval.upper, "the interval")
    return Scored(forecast, lower, upper, interval.coverage)


def _warn_of_no_interval(columns: QuantileColumns) -> None:
    text = (
        f"The coverage of {columns.mean!r} is NaN, since no two of {listed(columns.names)} leave "
        "equal tails, as P10 and P90 do. Add such a pair, or score by 'pinball', which needs none."
    )
    warn(UnreliableWarning(text, kind="no_central_interval", subject=columns.mean))

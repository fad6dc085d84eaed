"""The intervals of a numerator whose ratio has an override or a limit.

Such a limit reaches the numerator times the denominator's forecast, and would cut its interval
there. But revenue at a fixed price is still as uncertain as the units.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction
from reconcile.linalg import Array


def with_denominators_spread(
    numerator: Prediction,
    free: Prediction,
    denominator: Prediction,
    of_ratio: Mapping[str, Array],
    of_numerator: Mapping[str, Array],
    options: ForecastOptions,
) -> Prediction:
    """Give a numerator the intervals that it has when it is `free` of the ratio's limits.

    They move with its forecast, and each end stays within those limits times the denominator's
    interval. The limits are by "fixed", "lower" or "upper", and the numerator's own still hold.
    """
    columns = dict(numerator.columns)
    forecast = columns[FORECAST]
    shift = forecast - free.columns[FORECAST]
    n_rows = len(forecast)
    is_fixed = ~np.isnan(_limit(of_ratio, "fixed", n_rows))
    for interval in options.intervals:
        sides = (
            ("lower", interval.lower, np.fmin, np.fmax),
            ("upper", interval.upper, np.fmax, np.fmin),
        )
        for side, end, outer, inner in sides:
            limit = _limit(of_ratio, side, n_rows)
            reach = outer(*(limit * denominator.columns[name] for name in interval.ends))
            moved = free.columns[end] + shift
            moved = np.maximum(moved, np.minimum(np.minimum(free.columns[end], forecast), 0.0))
            within = np.where(is_fixed, reach, inner(moved, reach))
            columns[end] = inner(within, _limit(of_numerator, side, n_rows))
    return replace(numerator, columns=columns)


def _limit(limits: Mapping[str, Array], side: str, n_rows: int) -> Array:
    """Return each row's override, or else its limit on one side, or else NaN."""
    values = np.full(n_rows, np.nan)
    for kind in (side, "fixed"):
        if kind in limits:
            given = limits[kind].ravel()
            values = np.where(np.isfinite(given), given, values)
    return values

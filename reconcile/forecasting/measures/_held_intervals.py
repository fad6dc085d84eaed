"""The intervals of a numerator whose ratio has an override or a limit.

Such a limit reaches the numerator times the denominator's forecast, and cuts its interval there.
But revenue at a fixed price is still as uncertain as the units.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction
from reconcile.linalg import Array

_ROUNDING = 1e-9


def with_denominators_spread(
    numerator: Prediction,
    denominator: Prediction,
    of_ratio: Mapping[str, Array],
    of_numerator: Mapping[str, Array],
    options: ForecastOptions,
) -> Prediction:
    """Move each end that a ratio's limit has cut to that limit times the denominator's end.

    The limits are by "fixed", "lower" or "upper", and the numerator's own still hold.
    """
    columns = dict(numerator.columns)
    forecasts = denominator.columns[FORECAST]
    for interval in options.intervals:
        sides = (
            ("lower", interval.lower, np.fmin, np.fmax),
            ("upper", interval.upper, np.fmax, np.fmin),
        )
        for side, end, outer, inner in sides:
            limit = _limit(of_ratio, side, len(forecasts))
            is_cut = np.isclose(columns[end], limit * forecasts, rtol=_ROUNDING, atol=0.0)
            reach = outer(*(limit * denominator.columns[name] for name in interval.ends))
            reach = inner(reach, _limit(of_numerator, side, len(forecasts)))
            columns[end] = np.where(is_cut, outer(columns[end], reach), columns[end])
    return replace(numerator, columns=columns)


def _limit(limits: Mapping[str, Array], side: str, n_rows: int) -> Array:
    """Return each row's override, or else its limit on one side, or else NaN."""
    values = np.full(n_rows, np.nan)
    for kind in (side, "fixed"):
        if kind in limits:
            given = limits[kind].ravel()
            values = np.where(np.isfinite(given), given, values)
    return values

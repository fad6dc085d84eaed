"""The intervals of a numerator whose ratio has an override or a limit.

Such a limit reaches the numerator times the denominator's forecast, and would cut its interval
there. But revenue at a fixed price is still as uncertain as the units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction
from reconcile.linalg import Array


class LimitedRatio(NamedTuple):
    """A ratio's `limits`, by "fixed", "lower" or "upper", and its `denominator`'s forecasts."""

    limits: Mapping[str, Array]
    denominator: Prediction


def with_denominators_spread(
    numerator: Prediction,
    free: Prediction,
    ratios: Sequence[LimitedRatio],
    of_numerator: Mapping[str, Array],
    options: ForecastOptions,
) -> Prediction:
    """Give a numerator the intervals that it has when it is `free` of the limits of its `ratios`.

    They move with its forecast, and each end stays within those limits times the denominator's
    interval. The numerator's own limits still hold.
    """
    columns = dict(numerator.columns)
    forecast = columns[FORECAST]
    shift = forecast - free.columns[FORECAST]
    n_rows = len(forecast)
    is_fixed = ~np.isnan([_limit(ratio.limits, "fixed", n_rows) for ratio in ratios]).all(axis=0)
    for interval in options.intervals:
        sides = (
            ("lower", interval.lower, np.fmin, np.fmax),
            ("upper", interval.upper, np.fmax, np.fmin),
        )
        for side, end, outer, inner in sides:
            moved = free.columns[end] + shift
            moved = np.maximum(moved, np.minimum(np.minimum(free.columns[end], forecast), 0.0))
            tightest = _limit(of_numerator, side, n_rows)
            for limits, denominator in ratios:
                limit = _limit(limits, side, n_rows)
                reach = outer(*(limit * denominator.columns[name] for name in interval.ends))
                tightest = inner(tightest, reach)
            columns[end] = np.where(is_fixed, tightest, inner(moved, tightest))
    return replace(numerator, columns=columns)


def _limit(limits: Mapping[str, Array], side: str, n_rows: int) -> Array:
    """Return each row's override, or else its limit on one side, or else NaN."""
    values = np.full(n_rows, np.nan)
    for kind in (side, "fixed"):
        if kind in limits:
            given = limits[kind].ravel()
            values = np.where(np.isfinite(given), given, values)
    return values

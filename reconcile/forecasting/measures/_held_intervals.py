"""The intervals of a numerator whose ratio has an override or a limit.

Such a limit reaches the numerator times the denominator's forecast, and would cut its interval
there. But revenue at a fixed price is still as uncertain as the units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._reading import Interval
from reconcile.forecasting._intervals import scales_of_sums
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._prediction import Prediction
from reconcile.linalg import Array, Constraints


class LimitedRatio(NamedTuple):
    """A ratio's `limits`, by "fixed", "lower" or "upper", and its `denominator`'s forecasts."""

    limits: Mapping[str, Array]
    denominator: Prediction


def with_limits_of_sums(ratio: LimitedRatio, sums: Constraints) -> dict[str, Array]:
    """Return a ratio's limits, with those that its bottom series put on the finest sums.

    The ratio of a sum is a weighted mean of its parts', so it lies among their limits.
    """
    shape = next(iter(ratio.limits.values())).shape
    limits = {side: _limit(ratio.limits, side, shape) for side in ("fixed", "lower", "upper")}
    finest = slice(ratio.denominator.lines[0].n_steps)
    weights = ratio.denominator.columns[FORECAST].reshape(shape)[sums.bottom, finest]
    if not sums.is_nonnegative or (weights < 0).any():
        return limits
    summing = sparse.csr_array(sums.summing)
    implied = {}
    sides = (("lower", np.minimum, np.fmax, np.inf), ("upper", np.maximum, np.fmin, -np.inf))
    for side, outer, inner, no_say in sides:
        of_parts = np.where(weights == 0, no_say, limits[side][sums.bottom, finest])
        of_sums = outer.reduceat(of_parts[summing.indices], summing.indptr[:-1])
        implied[side] = np.where(np.isfinite(of_sums), of_sums, np.nan)
        limits[side][:, finest] = inner(limits[side][:, finest], implied[side])
    is_fixed = implied["lower"] == implied["upper"]
    limits["fixed"][:, finest][is_fixed] = implied["lower"][is_fixed]
    return limits


def with_denominators_spread(
    numerator: Prediction,
    free: Prediction,
    ratios: Sequence[LimitedRatio],
    of_numerator: Mapping[str, Array],
    sums: Constraints,
    intervals: Sequence[Interval],
) -> Prediction:
    """Give a numerator the intervals that it has when it is `free` of the limits of its `ratios`.

    They move with its forecast, and each end stays within those limits times the denominator's
    interval. The sums above such a row widen or narrow with it. The numerator's own limits hold.
    """
    columns = dict(numerator.columns)
    forecast = columns[FORECAST]
    with_sums = [ratio._replace(limits=with_limits_of_sums(ratio, sums)) for ratio in ratios]
    for interval in intervals:
        reaches = [free.columns[end] - free.columns[FORECAST] for end in interval.ends]
        floor = np.minimum(np.minimum(free.columns[interval.lower], forecast), 0.0)
        moved = [np.maximum(forecast + reach, floor) for reach in reaches]
        # Each side goes alone, since a cap leaves the lower one as it was.
        for side, cut in enumerate(_within(moved, interval, ratios, of_numerator)):
            before, after = np.abs(reaches[side]), np.abs(cut - forecast)
            scales = scales_of_sums(before, after, cut != moved[side], sums, free.lines)
            moved[side] = np.maximum(forecast + scales * reaches[side], floor)
        ends = _within(moved, interval, with_sums, of_numerator)
        columns.update(zip(interval.ends, ends, strict=True))
    return replace(numerator, columns=columns)


def _within(
    ends: list[Array],
    interval: Interval,
    ratios: Sequence[LimitedRatio],
    of_numerator: Mapping[str, Array],
) -> list[Array]:
    """Cut the lower and upper `ends` to the limits. A ratio's override replaces them."""
    shape = ends[0].shape
    is_fixed = ~np.isnan([_limit(ratio.limits, "fixed", shape) for ratio in ratios]).all(axis=0)
    sides = (("lower", np.fmin, np.fmax), ("upper", np.fmax, np.fmin))
    cut = []
    for end, (side, outer, inner) in zip(ends, sides, strict=True):
        tightest = _limit(of_numerator, side, shape)
        for limits, denominator in ratios:
            limit = _limit(limits, side, shape)
            reach = outer(*(limit * denominator.columns[name] for name in interval.ends))
            tightest = inner(tightest, reach)
        cut.append(np.where(is_fixed, tightest, inner(end, tightest)))
    return cut


def _limit(limits: Mapping[str, Array], side: str, shape: tuple[int, ...]) -> Array:
    """Return each row's override, or else its limit on one side, or else NaN."""
    values = np.full(shape, np.nan)
    for kind in (side, "fixed"):
        if kind in limits:
            given = limits[kind].reshape(shape)
            values = np.where(np.isfinite(given), given, values)
    return values

"""The intervals of a numerator whose ratio has an override or a limit.

Such a limit reaches the numerator times the denominator's forecast, and would cut its interval
there. But revenue at a fixed price is still as uncertain as the units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._plans import interval_scales
from reconcile._schema import Interval
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._prediction import Prediction
from reconcile.linalg import Array, Constraints, Mask, reciprocal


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
    for interval in intervals:
        reaches = [free.columns[end] - free.columns[FORECAST] for end in interval.ends]
        floor = np.minimum(np.minimum(free.columns[interval.lower], forecast), 0.0)
        moved = [np.maximum(forecast + reach, floor) for reach in reaches]
        lower, upper = _within(moved, interval, ratios, of_numerator)
        is_changed = (lower != moved[0]) | (upper != moved[1])
        scales = _scales_of_sums(reaches[1] - reaches[0], upper - lower, is_changed, sums, free)
        moved = [np.maximum(forecast + scales * reach, floor) for reach in reaches]
        ends = _within(moved, interval, ratios, of_numerator)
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


def _scales_of_sums(
    before: Array, after: Array, is_changed: Mask, sums: Constraints, prediction: Prediction
) -> Array:
    """Return each row's factor on its width, given the widths `before` and `after` some changed.

    It is 1, but for the sums across series or along time that hold a changed row of the finest
    grain. A changed sum stands for its bottom series, which themselves stay as they are.
    """
    lines = prediction.lines
    summing = sparse.csr_array(sums.summing)
    widths = before.reshape(sums.n_nodes, -1)

    def finest(rows: Array) -> Array:
        return rows.reshape(widths.shape)[:, : lines[0].n_steps]

    def along_time(values: Array) -> Array:
        by_line = [line.sums[line.n_past :, lines[0].n_past :] @ values.T for line in lines]
        return np.vstack(by_line).T

    is_source = finest(is_changed & (before > 0))
    nodes = np.flatnonzero(is_source.any(axis=1))
    is_source = is_source[nodes]
    members = (summing != 0).astype(float)
    factors = np.where(is_source, finest(after * reciprocal(before))[nodes], 0.0)
    n_sources = members[nodes].T @ is_source.astype(float)
    of_bottom = np.where(n_sources > 0, members[nodes].T @ factors * reciprocal(n_sources), 1.0)

    old = finest(before)[sums.bottom]
    scales = interval_scales(
        old, old * of_bottom, lambda parts: along_time(summing @ parts), old, widths
    )
    holds_source = along_time(sums.holding(nodes) @ is_source.astype(float)) > 0
    return np.where(holds_source.ravel() & ~is_changed, scales.ravel(), 1.0)


def _limit(limits: Mapping[str, Array], side: str, shape: tuple[int, ...]) -> Array:
    """Return each row's override, or else its limit on one side, or else NaN."""
    values = np.full(shape, np.nan)
    for kind in (side, "fixed"):
        if kind in limits:
            given = limits[kind].reshape(shape)
            values = np.where(np.isfinite(given), given, values)
    return values

"""Intervals around reconciled forecasts, from a `Smoother`'s errors at the horizon.

Arrays have shape (nodes, future periods of all lines), with the finest periods first.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reconcile._messages import RecordedAssumption, warn
from reconcile._reading import Interval
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting._timeline import Timeline, future_sums
from reconcile.forecasting._widths_of_sums import scales_of_sums
from reconcile.forecasting._zero_forecasts import always_sells, has_zeros_by_chance
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.models._smoothed import Smoothed
from reconcile.forecasting.smoothing import ErrorModel, quantile
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import ROUNDING, Array

# A narrower interval often lies to one side of the mean, since sales are skewed.
_LEAST_CENTRAL_COVERAGE = 0.5
_REAL_SHARE = 0.1  # Of the forecast volume. Nearly every range has a tail of rare sellers.


class Spread(NamedTuple):
    """How the outcomes scatter around the forecasts. `Spread.of` makes it.

    Attributes
    ----------
    forecasts, so_far : arrays
        `so_far` is the part of each forecast that has happened already.
    deviations : array
    lower, upper : arrays
        The limits that were given, and those that follow from them.
    is_nonnegative, is_count, always_sells : masks of shape (nodes,)
    """

    forecasts: Array
    so_far: Array
    deviations: Array
    lower: Array
    upper: Array
    is_nonnegative: Array
    is_count: Array
    always_sells: Array

    @staticmethod
    def of(
        model: Smoothed,
        history: SettledSales,
        lines: list[Timeline],
        forecasts: Array,
        so_far: Array,
        limits: Mapping[str, Array],
    ) -> "Spread":
        """Put the errors of the open series' finest periods around reconciled `forecasts`."""
        sales = history.sales
        is_open = ~history.is_closed
        deviations = np.zeros_like(forecasts)
        is_count = ~sales.has_part_among(sales.has_fractions())
        is_count &= abs(sales.series.constraints.summing).sum(axis=1) % 1 == 0
        is_selling = always_sells(history, model.seasons.lengths)
        may_sell = is_selling | has_zeros_by_chance(history, model.seasons.lengths, is_count)
        finest = forecasts[:, : lines[0].n_steps]
        # The model takes a forecast of exactly zero for a shut period, which has no error.
        finest = np.where(may_sell[:, None] & (finest == 0), np.finfo(float).tiny, finest)
        deviations[is_open] = _deviations(model.error_model, finest[is_open].T, lines).T
        deviations = _with_unseen_drift(deviations, model.error_model, finest, history, lines)
        is_nonnegative = np.zeros(sales.series.n_nodes, dtype=bool)
        is_nonnegative[sales.series.bottom] = history.is_nonnegative

        fixed = limits.get("fixed", np.full(forecasts.shape, np.nan))
        is_fixed = ~np.isnan(fixed)
        if is_fixed.any():  # An override takes its part of the width from the sums above it.
            sums = sales.series.constraints
            deviations *= scales_of_sums(deviations, 0 * deviations, is_fixed, sums, lines)
        lower = np.fmax(np.fmax(fixed, limits.get("lower", np.nan)), -np.inf)
        upper = np.fmin(np.fmin(fixed, limits.get("upper", np.nan)), np.inf)
        if sales.series.constraints.is_nonnegative:
            is_nonnegative = ~sales.has_part_among(~history.is_nonnegative)
            if limits.keys() - {"floor"}:
                lower, upper = _implied(lower, upper, history, lines, so_far)
        return Spread(
            forecasts, so_far, deviations, lower, upper, is_nonnegative, is_count, is_selling
        )

    def quantile(self, probability: float) -> Array:
        """Return one quantile of every forecast."""
        to_come = (self.forecasts - self.so_far).T
        ends = quantile(
            probability,
            to_come,
            self.deviations.T,
            self.is_nonnegative,
            self.is_count,
            self.always_sells,
        )
        ends = np.where(self.deviations > 0, ends.T + self.so_far, self.forecasts)
        return np.clip(ends, self.lower, self.upper)


def interval_columns(
    spread: Spread, intervals: list[Interval], series: CrossSectionalHierarchy
) -> dict[str, Array]:
    """Return the ends of each interval as flat columns, and name the series that lie outside."""
    columns = {}
    is_outside = np.zeros(series.n_nodes, dtype=bool)
    forecasts = spread.forecasts
    for interval in intervals:
        lower, upper = map(spread.quantile, interval.probabilities)
        if interval.coverage >= _LEAST_CENTRAL_COVERAGE:
            # Unless a series is sparse, only rounding to whole numbers can leave its forecast out.
            may_be_sparse = spread.is_nonnegative & ~spread.always_sells
            is_sparse = may_be_sparse[:, None] & (lower <= spread.so_far)
            upper = np.where(is_sparse, upper, np.maximum(upper, forecasts))
            lower = np.minimum(lower, forecasts)
            is_outside |= (forecasts - upper > ROUNDING * np.abs(forecasts)).any(axis=1)
        columns[interval.lower] = lower.ravel()
        columns[interval.upper] = upper.ravel()
    if is_outside.any():
        _report_outside(is_outside, spread, series)
    return columns


def _report_outside(is_outside: Array, spread: Spread, series: CrossSectionalHierarchy) -> None:
    """Record the nodes that lie outside. Warn if their parts hold a real share of the forecast."""
    volumes = np.abs(spread.forecasts - spread.so_far)[series.bottom].sum(axis=1)
    is_concerned = abs(series.constraints.summing).T @ is_outside > 0
    is_at_stake = volumes[is_concerned].sum() > _REAL_SHARE * volumes.sum()
    nodes = np.flatnonzero(is_outside)
    text = (
        f"Some forecasts of {series.labels.listed(nodes)} lie above their intervals. These "
        "series sell rarely, so most periods fall short of the mean, which is the forecast."
    )
    names = [series.names[node] for node in nodes]
    category = UnreliableWarning if is_at_stake else RecordedAssumption
    warn(category(text, kind="outside_interval", subject=names, override="coverage"))


def _deviations(model: ErrorModel, finest: Array, lines: list[Timeline]) -> Array:
    """From (steps, series) forecasts, return the deviations of the future periods of all lines.

    A coarse period has that of the sum of its parts that are still to come.
    """
    rows = [model.deviations(finest)]
    for line in lines[1:]:
        for period in range(line.n_past, len(line.dates)):
            steps = line.sums[[period]].indices - lines[0].n_past
            steps = np.sort(steps[steps >= 0])
            rows.append(model.deviation_of_sum(finest[steps], int(steps[0])))
    return np.vstack(rows)


def _with_unseen_drift(
    deviations: Array,
    model: ErrorModel,
    finest: Array,
    history: SettledSales,
    lines: list[Timeline],
) -> Array:
    """Widen the series whose last values are unknown, and their sums: those are further ahead."""
    series = history.sales.series
    n_unknown = np.zeros(series.n_nodes)
    n_unknown[series.bottom] = history.n_unknown_at_end()
    if not n_unknown.any():
        return deviations
    is_open = ~history.is_closed
    drift = np.zeros_like(finest)
    drift[is_open] = model.drift(finest[is_open].T, n_unknown[is_open]).T
    # A drift stays in every later period, so along time the deviations add up.
    of_bottom = drift[series.bottom] @ future_sums(lines)
    return np.sqrt(deviations**2 + series.constraints.summing.power(2) @ of_bottom**2)


def _implied(
    lower: Array, upper: Array, history: SettledSales, lines: list[Timeline], so_far: Array
) -> tuple[Array, Array]:
    """Tighten limits: a sum lies within the sums of its parts' limits, and caps each part."""
    series = history.sales.series
    summing = series.constraints.summing
    finest = lines[0]
    cells = (series.bottom, slice(finest.n_steps))
    least = lower[cells]
    most = upper[cells]
    is_floored = history.is_nonnegative[:, None] & (most >= 0)
    least[is_floored] = np.maximum(least[is_floored], 0.0)
    is_shut = history.is_closed_bottom[:, None] & (least <= 0) & (most >= 0)
    least[is_shut] = 0.0
    most[is_shut] = 0.0
    if (least >= 0).all():
        above = summing.tocsc()
        caps = np.minimum.reduceat(upper[above.indices, : finest.n_steps], above.indptr[:-1])
        if (above.data == 1).all():
            most = np.minimum(most, caps)

    along_time = future_sums(lines)
    least_sums = so_far + summing @ least @ along_time
    most_sums = so_far + summing @ most @ along_time
    return np.clip(least_sums, lower, upper), np.clip(most_sums, lower, upper)

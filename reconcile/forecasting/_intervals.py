"""Intervals around reconciled forecasts, from a `Smoother`'s errors or a model's quantiles.

Arrays have a value for each node and future period of all lines, node by node.

Arrays have shape (nodes, future periods of all lines), with the finest periods first.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone

from reconcile._engine import Group, Inputs, Output, Past, Quantiles, solve_all
from reconcile._engine.plans import interval_scales
from reconcile._messages import RecordedAssumption, warn
from reconcile._reading import Interval, Rows
from reconcile._steps import History
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._timeline import Timeline, future_sums
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.models._pretrained import DECILES
from reconcile.forecasting.models._smoother import Smoothed
from reconcile.forecasting.models._source import Forecast
from reconcile.forecasting.smoothing import ErrorModel, quantile
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import ROUNDING, Array, Constraints, Mask, reciprocal
from reconcile.probabilistic import QuantileReconciler

# A series that has sold in so many last periods, and in a whole season, is neither sparse nor shut.
_FEWEST_SELLING_PERIODS = 5
_LEAST_CHANCE = 0.01  # With less, a place's zeros have a cause.
_RECENT_CYCLES = 12

# A narrower interval often lies to one side of the mean, since sales are skewed.
_LEAST_CENTRAL_COVERAGE = 0.5
_REAL_SHARE = 0.1  # Of the forecast volume. Nearly every range has a tail of rare sellers.


def always_sells(history: SettledSales, seasons: tuple[int, ...]) -> Mask:
    """Mark the nodes with no zero in their last periods.

    In these, a forecast of zero is a falling trend that has overshot, or the floor.
    """
    n_periods = max((*seasons, _FEWEST_SELLING_PERIODS))
    return (_recent_values(history, n_periods) != 0).all(axis=0)


def has_zeros_by_chance(history: SettledSales, seasons: tuple[int, ...], is_count: Mask) -> Mask:
    """Mark the nodes that sell so rarely that a place in the season may be all zeros by chance.

    A slow seller's three empty Julys do not show that it is shut in July.
    """
    season = min(seasons, default=1)
    n_periods = len(history.sales.dates)
    n_cycles = min(n_periods // season, _RECENT_CYCLES)
    if not n_cycles:
        return np.zeros(len(is_count), dtype=bool)
    by_place = _recent_values(history, n_cycles * season).reshape(n_cycles, season, -1)
    has_sold = by_place != 0
    has_begun = np.logical_or.accumulate(has_sold.reshape(n_cycles * season, -1))
    n_open = (has_begun.reshape(by_place.shape) & has_sold.any(axis=0)).sum(axis=(0, 1))
    chance = 1 - has_sold.sum(axis=(0, 1)) * reciprocal(n_open)
    # After a single cycle, no place has had both a zero and a sale. A count's size still shows it.
    by_size = np.exp(-np.abs(by_place).sum(axis=(0, 1)) * reciprocal(n_open))
    chance = np.where(is_count, np.maximum(chance, by_size), chance)
    n_visits = np.maximum(_ages(history) // season, 1)
    return (n_open > 0) & (chance**n_visits > _LEAST_CHANCE)


def _recent_values(history: SettledSales, n_periods: int) -> Array:
    recent = np.nan_to_num(history.sales.bottom[-n_periods:]) * ~history.is_closed_bottom
    return history.sales.sum_up(recent)


def _ages(history: SettledSales) -> Array:
    """Return the number of periods since each node's first sale."""
    sales = history.sales
    has_sold = (sales.bottom > 0) | (sales.bottom < 0)
    of_bottom = (len(has_sold) - has_sold.argmax(axis=0)) * has_sold.any(axis=0)
    summing = sales.series.constraints.summing
    return np.maximum.reduceat(of_bottom[summing.indices], summing.indptr[:-1])


def scales_of_sums(
    before: Array, after: Array, is_changed: Mask, sums: Constraints, lines: list[Timeline]
) -> Array:
    """Return each row's factor on its width, given the widths `before` and `after` some changed.

    It is 1, but for the sums across series or along time that hold a changed row of the finest
    grain. A changed sum stands for its bottom series, which themselves stay as they are.
    """
    summing = sparse.csr_array(sums.summing)
    widths = before.reshape(sums.n_nodes, -1)
    along_time = future_sums(lines)

    def finest(rows: Array) -> Array:
        return rows.reshape(widths.shape)[:, : lines[0].n_steps]

    is_source = finest(is_changed & (before > 0))
    nodes = np.flatnonzero(is_source.any(axis=1))
    is_source = is_source[nodes]
    members = (summing != 0).astype(float)
    factors = np.where(is_source, finest(after * reciprocal(before))[nodes], 0.0)
    n_sources = members[nodes].T @ is_source.astype(float)
    of_bottom = np.where(n_sources > 0, members[nodes].T @ factors * reciprocal(n_sources), 1.0)

    old = finest(before)[sums.bottom]
    scales = interval_scales(
        old, old * of_bottom, lambda parts: summing @ parts @ along_time, old, widths
    )
    holds_source = sums.holding(nodes) @ is_source.astype(float) @ along_time > 0
    return np.where(
        holds_source.reshape(before.shape) & ~is_changed, scales.reshape(before.shape), 1.0
    )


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


def offsets_of_deciles(forecasts: list[Forecast], open_nodes: Array, n_nodes: int) -> Array:
    """Return how far each decile lies from its mean, with shape (deciles, rows of the result).

    The mean itself may have moved since, as where finer forecasts stand in for it.
    """
    by_grain = []
    for forecast in forecasts:
        offsets = np.full((len(DECILES), len(forecast.mean), n_nodes), np.nan)
        if forecast.quantiles is not None:
            offsets[:, :, open_nodes] = forecast.quantiles - forecast.quantiles.mean(axis=0)
        by_grain.append(offsets)
    return np.hstack(by_grain).swapaxes(1, 2).reshape(len(DECILES), -1)


def write_intervals(
    group: Group,
    past: Past,
    rows: Rows,
    inputs: Inputs,
    offsets: Array,
    options: ForecastOptions,
    columns: dict[str, Array],
) -> None:
    """Fill in the ends of the intervals at some `rows` of `columns`.

    `group` and `inputs` are those of the point forecasts, which stay as they are, so that asking
    for intervals does not change them. `past` has the actuals.
    """
    drawing = QuantileReconciler()
    if isinstance(options.reconciler, QuantileReconciler):
        drawing = clone(options.reconciler)
    drawing.set_params(reconciler=group.outputs[FORECAST].reconciler)
    history = past.histories[FORECAST]
    if group.past.histories[FORECAST].X is None:
        history = History(y=history.y)
    of_quantiles = replace(
        group,
        past=replace(past, histories={FORECAST: history}),
        outputs={FORECAST: Output(FORECAST, drawing)},
        distributions=(FORECAST,),
        learnt={},
        learnt_for=None,
    )
    deciles = Quantiles(inputs.base + offsets, np.array(DECILES))
    problems = of_quantiles.problems(rows, {FORECAST: inputs._replace(quantiles=deciles)}, "zero")
    intervals: dict[str, list[Interval]] = {FORECAST: options.intervals}
    with_other_means = columns | {FORECAST: columns[FORECAST].copy()}
    solve_all(((None, problem) for problem in problems), intervals, with_other_means)

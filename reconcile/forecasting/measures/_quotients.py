"""A ratio's forecasts and intervals, from those of its two measures."""

from typing import NamedTuple, TypeAlias

import numpy as np

from reconcile._reading import Interval, quotient
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.measures._scatter import RECENT_PERIODS, Scatter
from reconcile.forecasting.measures._shares import exact_counts, is_share, without_rounding
from reconcile.linalg import ROUNDING, Array
from reconcile.metrics import column_means

_FEWEST_ERRORS = 3
# A denominator that moves the ratio by less than this share of what the numerator does is known.
_NEGLIGIBLE = 0.1

_Columns: TypeAlias = dict[str, Array]  # Those of one measure's prediction.


class Part(NamedTuple):
    """The `prediction` of a numerator or a denominator, and the `history` of its fit."""

    prediction: Prediction
    history: SettledSales


def ratio_columns(
    numerator: Part, denominator: Part, intervals: list[Interval], fitted_node: Array
) -> dict[str, Array]:
    """Return the columns of a ratio. `fitted_node` is each row's node in the fit, or −1.

    To first order, the error of r = a / d is (e_a − r e_d) / d. The two measures' intervals give
    the sizes of e_a and e_d, and their past errors show how much of those cancels. A share, or
    a ratio of counts, then takes its ends from its `Scatter`. Where the denominator is as good as
    known, the ratio's interval is simply the numerator's, divided by it.
    """
    tops = numerator.prediction.columns
    bottoms = denominator.prediction.columns
    columns = {name: quotient(tops[name], bottoms[name]) for name in tops}
    if is_share(numerator.history, denominator.history):
        columns[FORECAST] = without_rounding(columns[FORECAST])
    if not intervals:
        return columns
    ratio = columns[FORECAST]
    uncancelled = np.append(_uncancelled_shares(numerator, denominator), 1.0)[fitted_node]
    scatter = Scatter.of(numerator.history, denominator.history, fitted_node)
    is_steady = np.append(_has_steady_denominator(numerator, denominator), False)[fitted_node]
    for interval in intervals:
        lower, upper = _own_ends(tops, bottoms, ratio, interval, uncancelled, scatter)
        if scatter.top_is_count:
            lower = _agreeing_with_count(lower, tops, bottoms, interval)
        lower, upper = _of_held_numerator(lower, upper, tops, bottoms, interval)
        is_known = _is_denominator_known(tops, bottoms, ratio, interval, is_steady)
        ceiling = np.where(scatter.is_share & (ratio <= 1), 1.0, np.inf)
        for end, own in zip(interval.ends, (lower, upper), strict=True):
            divided = quotient(tops[end], exact_counts(bottoms[FORECAST]))
            columns[end] = np.minimum(np.where(is_known, divided, own), ceiling)
    return columns


def _own_ends(
    tops: _Columns,
    bottoms: _Columns,
    ratio: Array,
    interval: Interval,
    uncancelled: Array,
    scatter: Scatter,
) -> tuple[Array, Array]:
    """Return the ends that follow from the errors of both measures."""
    apart = np.hypot(_width(tops, interval), ratio * _width(bottoms, interval))
    is_top_held = _is_held(tops, interval)
    is_bottom_held = _is_held(bottoms, interval)
    uncancelled = np.where(is_top_held | is_bottom_held, 1.0, uncancelled)
    reach = uncancelled * quotient(apart, np.abs(bottoms[FORECAST])) / 2
    is_nonnegative = (tops[interval.lower] >= 0) & (bottoms[interval.lower] >= 0)
    floor = np.where(is_nonnegative, np.minimum(ratio, 0.0), -np.inf)
    lower, upper = scatter.ends(interval, ratio, bottoms[FORECAST], 2 * reach, apart)
    # Where overrides hold both measures, nothing is left to chance.
    is_plain = np.isnan(lower) | np.isnan(upper) | ((apart == 0) & is_top_held)
    return (
        np.where(is_plain, np.maximum(ratio - reach, floor), lower),
        np.where(is_plain, ratio + reach, upper),
    )


def _agreeing_with_count(
    lower: Array, tops: _Columns, bottoms: _Columns, interval: Interval
) -> Array:
    """Make a ratio's lower end zero just where its count's is, if the denominator's is not."""
    least = quotient(tops[interval.lower], bottoms[interval.upper])
    agreeing = np.where(least == 0, 0.0, np.maximum(lower, least))
    return np.where(bottoms[interval.lower] > 0, agreeing, lower)


def _of_held_numerator(
    lower: Array, upper: Array, tops: _Columns, bottoms: _Columns, interval: Interval
) -> tuple[Array, Array]:
    """Where an override holds the numerator, the ends are that over the denominator's."""
    is_exact = _is_held(tops, interval) & (bottoms[interval.lower] > 0)
    ends = np.sort([quotient(tops[FORECAST], bottoms[end]) for end in interval.ends], axis=0)
    return np.where(is_exact, ends[0], lower), np.where(is_exact, ends[1], upper)


def _is_denominator_known(
    tops: _Columns, bottoms: _Columns, ratio: Array, interval: Interval, is_steady: Array
) -> Array:
    is_narrow = np.abs(ratio) * _width(bottoms, interval) <= _NEGLIGIBLE * _width(tops, interval)
    return ((is_steady & is_narrow) | _is_held(bottoms, interval)) & (bottoms[FORECAST] > 0)


def _width(columns: _Columns, interval: Interval) -> Array:
    return columns[interval.upper] - columns[interval.lower]


def _is_held(columns: _Columns, interval: Interval) -> Array:
    """Mark the rows that an override holds. Such a measure has no error to cancel the other's."""
    forecast = columns[FORECAST]
    reach = np.fmax(*(np.abs(columns[end] - forecast) for end in interval.ends))
    return reach <= ROUNDING * np.abs(forecast)


def _has_steady_denominator(numerator: Part, denominator: Part) -> Array:
    """Mark the nodes whose ratio has changed through its numerator alone.

    Intervals cannot show that, since those of small counts are rounded, and may have no width.
    """
    tops = numerator.history.actuals()[-RECENT_PERIODS:]
    bottoms = denominator.history.actuals()[-RECENT_PERIODS:]
    by_denominator = quotient(tops, bottoms)[1:] * np.diff(bottoms, axis=0)
    by_numerator = np.diff(tops, axis=0)
    return column_means(by_denominator**2) <= _NEGLIGIBLE**2 * column_means(by_numerator**2)


def _uncancelled_shares(numerator: Part, denominator: Part) -> Array:
    """Return each node's size of e_a − r e_d, beside what it would be if they were independent.

    Where the models have no errors, the changes from one period to the next stand in.
    """
    tops = numerator.history.actuals()
    bottoms = denominator.history.actuals()
    ratios = quotient(tops, bottoms)
    recent = slice(-RECENT_PERIODS, None)
    top_changes = np.diff(tops[recent], axis=0)
    bottom_changes = np.diff(bottoms[recent], axis=0)
    shares = _share(top_changes, bottom_changes, ratios[recent][1:])

    periods = np.arange(len(ratios))[numerator.prediction.errors.periods]
    if np.array_equal(periods, np.arange(len(ratios))[denominator.prediction.errors.periods]):
        by_errors = _share(_node_errors(numerator), _node_errors(denominator), ratios[periods])
        shares = np.where(np.isnan(by_errors), shares, by_errors)
    return np.nan_to_num(shares, nan=1.0)


def _node_errors(part: Part) -> Array:
    """Return the past errors with shape (rows, nodes), and NaN for closed series."""
    of_open = part.prediction.errors.errors
    errors = np.full((len(of_open), part.history.sales.series.n_nodes), np.nan)
    errors[:, ~part.history.is_closed] = of_open
    return errors


def _share(top_errors: Array, bottom_errors: Array, ratios: Array) -> Array:
    """Take arrays of shape (rows, nodes). A node with too few rows has NaN."""
    scaled = ratios * bottom_errors
    together = column_means((top_errors - scaled) ** 2)
    apart = column_means(top_errors**2 + scaled**2)
    is_known = ((~np.isnan(top_errors + scaled)).sum(axis=0) >= _FEWEST_ERRORS) & (apart > 0)
    return np.sqrt(np.divide(together, apart, out=np.full(len(apart), np.nan), where=is_known))

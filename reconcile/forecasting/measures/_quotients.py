"""A ratio's forecasts and intervals, from those of its two measures.

One late flight of two is a share of 0.5, and none is 0. Such a ratio is skewed and moves in steps,
and the rounded intervals of its two counts may have no width at all. So it has a law of its own: a
beta for a share and otherwise a gamma, which scatters at least as much as counting makes it.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from reconcile._messages import listed, warn
from reconcile._reading import Interval, deviation_of_width, is_part_of, quotient
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting._options import FORECAST
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import ROUNDING, Array, Mask
from reconcile.metrics import column_means

RECENT_PERIODS = 100
_HIDDEN_WIDTH = 2  # Rounding takes less than one count off each end of an interval.
_LEAST_SKEWED_SHARE = 1e-3  # Of a deviation in its mean. With less, the law is as good as Gaussian.
_LEAST_CONCENTRATION = 1e-3  # Such a beta is all but a coin toss between 0 and 1.

_FEWEST_ERRORS = 3
# A denominator that moves the ratio by less than this share of what the numerator does is known.
_NEGLIGIBLE = 0.1
_Columns: TypeAlias = dict[str, Array]  # Those of one measure's prediction.


def is_share(numerator: SettledSales, denominator: SettledSales) -> bool:
    """Tell whether the numerator has always lain between zero and the denominator.

    It must have in every series, since a price may well be under 1 in some.
    """
    return is_part_of(numerator.bottom(), denominator.bottom())


def warn_of_doubtful_cap(name: str, numerator: SettledSales, is_capped: Mask) -> None:
    """Warn where a ratio is held at 1, unless its numerator is a count and so surely no money."""
    if is_capped.any() and numerator.sales.has_fractions().any():
        names = numerator.sales.bottom_names(is_capped)
        text = (
            f"{name!r} has never exceeded 1, so it is taken for a share, and held at 1 for "
            f"{listed(names)}. If it is a price that may pass 1, name a reconciler."
        )
        warn(AssumptionWarning(text, kind="ratio_range", subject=names, override="reconciler"))


def within_whole(part: Prediction, whole: Prediction, intervals: list[Interval]) -> Prediction:
    """Cut each end of a numerator's intervals at the same end of its denominator's.

    A part never exceeds its whole, so nor does any of its quantiles. Rows where an override has
    taken the part beyond the whole stay as they are.
    """
    columns = dict(part.columns)
    forecast = columns[FORECAST]
    is_within = forecast <= whole.columns[FORECAST] * (1 + ROUNDING)
    for interval in intervals:
        lower, upper = (
            np.fmin(columns[end], exact_counts(whole.columns[end])) for end in interval.ends
        )
        is_uncertain = columns[interval.lower] < columns[interval.upper]
        upper = np.maximum(upper, np.minimum(forecast, columns[interval.upper]))
        for end, cut in zip(interval.ends, (lower, upper), strict=True):
            columns[end] = np.where(is_within & is_uncertain, cut, columns[end])
    return replace(part, columns=columns)


def exact_counts(values: Array) -> Array:
    """Make whole the values that only a solver's rounding has kept from it."""
    whole = np.round(values)
    return np.where(np.abs(values - whole) <= ROUNDING * np.abs(values), whole, values)


def without_rounding(shares: Array) -> Array:
    """Put back into [0, 1] the shares that only rounding has taken out."""
    within = np.clip(shares, 0.0, 1.0)
    return np.where(np.abs(shares - within) <= ROUNDING, within, shares)


class Scatter(NamedTuple):
    """What the history shows of a ratio. `Scatter.of` makes it.

    Attributes
    ----------
    is_share, top_is_count, bottom_is_count : bool
    usual : array of shape (rows,)
        The recent ratio of each row's series, or NaN.
    counting_variance : array of shape (rows,)
        The variance that counting alone would give the ratio, if its denominator were 1.
    """

    is_share: bool
    top_is_count: bool
    bottom_is_count: bool
    usual: Array
    counting_variance: Array

    @staticmethod
    def of(numerator: SettledSales, denominator: SettledSales, fitted_node: Array) -> "Scatter":
        """`fitted_node` is each row's node in the fit, or −1."""
        tops = numerator.actuals()[-RECENT_PERIODS:]
        bottoms = denominator.actuals()[-RECENT_PERIODS:]
        bottoms = np.where((bottoms > 0) & ~np.isnan(tops), bottoms, np.nan)
        ratios = tops / bottoms
        usual = quotient(column_means(ratios * bottoms), column_means(bottoms))
        has_parts = is_share(numerator, denominator)
        top_is_count = _is_count(numerator)

        variance = np.zeros(len(usual))
        if top_is_count:
            # Binomial or Poisson, unless the ratio has been steadier, as a list price is.
            by_chance = usual * (1 - usual) if has_parts else usual
            changes = np.diff(ratios, axis=0) ** 2 / (1 / bottoms[1:] + 1 / bottoms[:-1])
            variance = np.maximum(np.nan_to_num(np.fmin(by_chance, column_means(changes))), 0.0)
        return Scatter(
            has_parts,
            top_is_count,
            _is_count(denominator),
            np.append(usual, np.nan)[fitted_node],
            np.append(variance, 0.0)[fitted_node],
        )

    def ends(
        self, interval: Interval, ratio: Array, denominator: Array, width: Array, apart: Array
    ) -> tuple[Array, Array]:
        """Return the ends of an interval, or NaN in the rows that this law does not suit.

        `width` is the ratio's, to first order. `apart` is that of e_a − r e_d if nothing cancels.
        """
        size = np.where(denominator > 0, denominator, np.nan)
        if self.bottom_is_count:  # The ratio has a value only if something is counted.
            size = np.maximum(np.round(size), 1.0)
        by_counting = np.minimum(
            np.sqrt(self.counting_variance / size),
            deviation_of_width(apart + _HIDDEN_WIDTH, interval.coverage) / size,
        )
        deviation = np.maximum(deviation_of_width(width, interval.coverage), by_counting)

        # A forecast that is within a deviation of a bound does not show that the ratio is there.
        mean = np.maximum(ratio, np.fmin(self.usual, deviation))
        room = mean
        suits = (ratio >= 0) & (self.is_share or self.top_is_count)
        if self.is_share:
            mean = np.minimum(mean, 1 - np.fmin(1 - self.usual, deviation))
            room = np.minimum(mean, 1 - mean)
            suits &= ratio <= 1
        suits &= (room > 0) & (deviation > _LEAST_SKEWED_SHARE * room)

        ends = np.full((2, len(ratio)), np.nan)
        for end, probability in zip(ends, interval.probabilities, strict=True):
            end[suits] = self._quantile(probability, mean[suits], deviation[suits])
        if self.top_is_count and (self.bottom_is_count or not self.is_share):
            ends = np.round(ends * size) / size
        return np.minimum(ends[0], ratio), np.maximum(ends[1], ratio)

    def _quantile(self, probability: float, mean: Array, deviation: Array) -> Array:
        if self.is_share:
            concentration = np.maximum(mean * (1 - mean) / deviation**2 - 1, _LEAST_CONCENTRATION)
            return special.betaincinv(mean * concentration, (1 - mean) * concentration, probability)
        shape = (mean / deviation) ** 2
        return mean * special.gammaincinv(shape, probability) / shape


def _is_count(history: SettledSales) -> bool:
    values = history.bottom()
    return not ((values < 0) | (np.floor(values) < values)).any()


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

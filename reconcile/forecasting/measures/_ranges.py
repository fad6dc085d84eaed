"""Keeps each bottom series' ratios near the range that they have had.

Two measures are forecast apart. Where the denominator comes out near zero and the numerator does
not, their quotient could be a thousand times any price in the past. The numerator gives way then.
Bottom arrays have shape (bottom series, finest steps).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconcile._messages import RecordedAssumption, warn
from reconcile._reading import Interval, Ratio, from_the_bottom_up
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._prediction import Prediction
from reconcile.forecasting._timeline import future_sums
from reconcile.forecasting.history._sales import Sales
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.measures._quotients import is_share, warn_of_doubtful_cap
from reconcile.forecasting.planning._planned import finest_bottom
from reconcile.linalg import ROUNDING, Array, Mask

_LEEWAY = 2  # A ratio may halve its lowest past value, or double its highest.


class _Range(NamedTuple):
    """The `least` and the `most` that each bottom series' ratio may be, or NaN for no limit."""

    least: Array
    most: Array

    @staticmethod
    def of(numerator: SettledSales, denominator: SettledSales) -> "_Range":
        tops = numerator.bottom()
        bottoms = denominator.bottom()
        ratios = tops / np.where(bottoms > 0, bottoms, np.nan)
        # A fee with no units shows that the numerator does not follow the denominator.
        is_tied = ~((tops > 0) & (bottoms == 0)).any(axis=0)
        for history, values in ((numerator, tops), (denominator, bottoms)):
            is_tied &= ~history.is_closed_bottom & ~(values < 0).any(axis=0)
        ratios[:, ~is_tied] = np.nan
        return _Range(np.fmin.reduce(ratios) / _LEEWAY, np.fmax.reduce(ratios) * _LEEWAY)

    def of_share(self) -> "_Range":
        """Return the part of the range that lies between 0 and 1."""
        return _Range(np.fmax(self.least, 0.0), np.fmin(self.most, 1.0))

    def nearest(self, tops: Array, bottoms: Array) -> Array:
        """Return the numerators that are nearest to `tops`, and give a ratio in the range."""
        bottoms = np.where(bottoms >= 0, bottoms, np.nan)
        return np.fmin(np.fmax(tops, self.least[:, None] * bottoms), self.most[:, None] * bottoms)


def record_ranges(
    ratios: Mapping[str, Ratio], histories: Mapping[str, SettledSales], options: ForecastOptions
) -> None:
    """List among a fit's assumptions that `within_ranges` will move numerators."""
    if options.reconciler is None:
        for name, ratio in ratios.items():
            text = (
                f"At each bottom series, {name!r} stays between half its lowest past value and "
                f"twice its highest. Where it would not, {ratio.numerator!r} gives way."
            )
            if is_share(histories[ratio.numerator], histories[ratio.denominator]):
                text += (
                    f" {ratio.numerator!r} has never exceeded {ratio.denominator!r}, so {name!r} "
                    "is taken for a share, and also stays between 0 and 1."
                )
            warn(RecordedAssumption(text, kind="ratio_range", subject=name, override="reconciler"))


def within_ranges(
    bottoms: Mapping[str, Array],
    ratios: Mapping[str, Ratio],
    histories: Mapping[str, SettledSales],
    options: ForecastOptions,
    is_free: Mask | bool = True,
) -> dict[str, Array]:
    """Return each target's bottom forecasts, with numerators moved where they are free to.

    A reconciler that the user names gives its own answer, so then nothing moves.
    """
    moved = dict(bottoms)
    if options.reconciler is not None:
        return moved
    for name in from_the_bottom_up(ratios):
        top, bottom = ratios[name]
        limits = _Range.of(histories[top], histories[bottom])
        if is_share(histories[top], histories[bottom]):
            in_range = limits.nearest(moved[top], moved[bottom])
            is_capped = (is_free & (in_range > moved[bottom])).any(axis=1)
            warn_of_doubtful_cap(name, histories[top], is_capped)
            limits = limits.of_share()
        moved[top] = np.where(is_free, limits.nearest(moved[top], moved[bottom]), moved[top])
    return moved


def predictions_within_ranges(
    predictions: Mapping[str, Prediction],
    ratios: Mapping[str, Ratio],
    histories: Mapping[str, SettledSales],
    options: ForecastOptions,
    is_free: Mask | bool = True,
) -> dict[str, Prediction]:
    """Apply `within_ranges` to each target's prediction."""
    if not ratios:
        return dict(predictions)
    sales = next(iter(histories.values())).sales
    bottoms = {target: finest_bottom(predictions[target], sales) for target in predictions}
    bottoms = within_ranges(bottoms, ratios, histories, options, is_free)
    return {
        target: with_bottom(prediction, bottoms[target], sales, options.intervals)
        for target, prediction in predictions.items()
    }


def with_bottom(
    prediction: Prediction, bottom: Array, sales: Sales, intervals: list[Interval]
) -> Prediction:
    """Return a prediction with other bottom forecasts, and their sums. Intervals take them in."""
    finest = prediction.lines[0]
    before = finest_bottom(prediction, sales)
    after = bottom[:, : finest.n_steps]
    if np.array_equal(before, after, equal_nan=True):
        return prediction
    summing = sales.series.constraints.summing
    in_slots = future_sums(prediction.lines)
    is_moved = (abs(summing) @ (after != before) @ in_slots).ravel() > 0
    columns = dict(prediction.columns)
    so_far = columns[FORECAST] - (summing @ before @ in_slots).ravel()
    so_far[np.abs(so_far) <= ROUNDING * np.abs(columns[FORECAST])] = 0.0
    forecast = so_far + (summing @ after @ in_slots).ravel()
    columns[FORECAST] = np.where(is_moved, forecast, columns[FORECAST])
    moved = np.where(is_moved, forecast, np.nan)
    for interval in intervals:
        columns[interval.lower] = np.fmin(columns[interval.lower], moved)
        columns[interval.upper] = np.fmax(columns[interval.upper], moved)
    return replace(prediction, columns=columns)

"""The one check of whether a figure is far from its own past: an actual, a forecast or a plan.

Each past period is compared with the median of three before it, on a scale like the logarithm. The
robust size of those errors, times a quantile of Student's t, is how far a new figure may lie from
what is expected. A `past` has shape (periods, series), with NaN where it is unknown.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from reconcile._messages import warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array, Mask

PERIODS_COMPARED = 400  # Over a year of days. The cost must not grow with the history.
_CHANCE = 1e-4  # Of a false alarm, if the errors were Gaussian. Real ones have heavier tails.
_COMMON = 0.9  # The share of the errors that sets their size. A few feast days then do not.
# However steady a series has been, nearer figures pass. A period that is exported before its last
# third falls short by more. Forecasts and plans are meant to differ, but not by a digit.
_LEAST_FACTOR = 1.5
_LEAST_FACTOR_AHEAD = 4
# Of the whole. Among thousands of small series, some are always far from their past.
_LEAST_SHARE = 0.1
_LEAST_UNIT = 1e-6  # Of a series' size, so that zero is far from one that has never been zero.


class Surprise(NamedTuple):
    """The `cells` whose figures are far from their past, the most telling first.

    That one has the `value`, where `low` to `high` would be usual.
    """

    cells: Array
    value: float
    low: float
    high: float

    def warn(self, cell_name: str, remedy: str, subject: object = None, **facts: object) -> None:
        """Name the first cell, as in "In 'model', shop=A at 2025-03-01", and say what to check."""
        text = (
            f"{cell_name} is {_rounded(self.value, 6)}, where {_rounded(self.low, 3)} to "
            f"{_rounded(self.high, 3)} would be usual."
        )
        if len(self.cells) > 1:
            text += f" In all, {len(self.cells):,} figures are that far from their past."
        facts |= {"value": self.value, "usual": (self.low, self.high), "count": len(self.cells)}
        warning = UnreliableWarning(f"{text} " + remedy, kind="surprise", subject=subject)
        vars(warning).update(facts)
        warn(warning)


def find_surprise(
    past: Array,
    values: Array,
    series: Array,
    *,
    expected: Array | None = None,
    n_periods: Array | float = 1.0,
) -> Surprise | None:
    """Check figures for the future: forecasts, or those of a plan.

    `values` has shape (cells,), and `series` each one's column in `past`, or −1. A figure is the
    sum of `n_periods` periods. It may lie anywhere near the past, or near what is `expected` of
    each of its periods. A series that has never sold shows nothing.
    """
    past = past[-PERIODS_COMPARED:]
    if not len(past):
        return None
    per_period = values / n_periods
    ends = np.array([np.fmin.reduce(past), np.fmax.reduce(past)])
    if expected is None:
        lowest, highest = ends[:, series]
        is_large = np.fmax(np.abs(per_period), np.abs(highest)) >= _LEAST_SHARE * _largest(ends)
    else:
        lowest = np.where(expected == 0, ends[0, series], expected)
        highest = np.where(expected == 0, ends[1, series], expected)
        is_large = np.ones(len(values), dtype=bool)
    is_outside = (per_period < lowest) | (per_period > highest)
    cells = np.flatnonzero(is_outside & is_large & (series >= 0))
    if not len(cells):
        return None

    columns, column = np.unique(series[cells], return_inverse=True)
    units = _units(past[:, columns])
    logs = np.arcsinh(past[:, columns] / units)
    reach = _reach(logs - _median_before(logs, 1), len(values), _LEAST_FACTOR_AHEAD)[column]
    usual = np.arcsinh(np.array([lowest, highest])[:, cells] / units[column])
    scales = units[column] * np.broadcast_to(n_periods, values.shape)[cells]
    return _most_telling(cells, values[cells], usual[0] - reach, usual[1] + reach, scales)


def warn_of_surprising_actuals(
    bottom: Array, first_new: int, season: int, describe: Callable[[int, int | None], str]
) -> None:
    """Check the bottom series' actuals and their total, from the period `first_new` on.

    Zeros at the end count as new too, since they may only hold the place of sales to come.
    `describe` names a period of a series, or with None of the total.
    """
    n_skipped = max(len(bottom) - PERIODS_COMPARED - season, 0)
    recent = bottom[n_skipped:]
    has_sales: Mask = ((recent > 0) | (recent < 0)).any(axis=1)
    first = min(first_new - n_skipped, np.flatnonzero(has_sales).max(initial=0) + 1)
    first = max(first, len(recent) // 2)  # Enough must be left to compare with.
    if not 0 < first < len(recent):
        return

    # A series that is late or new would move the total, and has its own treatment.
    sizes = np.fmax.reduce(np.abs(recent[:first]))
    is_compared = (sizes > 0) & ~np.isnan(recent[first:]).any(axis=0)
    total = recent.sum(axis=1, where=is_compared & ~np.isnan(recent))
    total[np.isnan(recent[:, is_compared.argmax()]) & (total == 0)] = np.nan
    sizes = np.fmax(sizes, np.fmax.reduce(np.abs(recent[first:])))
    large = np.flatnonzero(is_compared & (sizes >= _LEAST_SHARE * _largest(total[:first])))
    large = large[: len(large) * (is_compared.sum() > 1)]
    values = np.column_stack([total, recent[:, large]])

    factors = np.append(_LEAST_FACTOR, np.full(len(large), _LEAST_FACTOR_AHEAD))
    surprise = _surprise_in_last_rows(values, first, season, factors)
    if surprise is not None:
        period, column = divmod(int(surprise.cells[0]), values.shape[1])
        series = int(large[column - 1]) if column else None
        remedy = "Check its units, and drop it if it is not complete. It is taken as it is."
        surprise.warn(describe(n_skipped + first + period, series), remedy)


def _surprise_in_last_rows(
    values: Array, first: int, season: int, least_factors: Array
) -> Surprise | None:
    """Expect each series' rows from `first` on by whichever rule has served it best before."""
    units = _units(values[:first])
    logs = np.arcsinh(values / units)
    by_season = _median_before(logs, season)
    rules = [_median_before(logs, 1), by_season, by_season + _median_before(logs - by_season, 1)]
    n_cells = values[first:].size
    reaches = np.array([_reach((logs - rule)[:first], n_cells, least_factors) for rule in rules])
    best = np.nan_to_num(reaches, nan=np.inf).argmin(axis=0)
    expected = np.choose(best, [rule[first:] for rule in rules])
    reach = np.choose(best, reaches)
    scales = np.broadcast_to(units, expected.shape)
    parts = (values[first:], expected - reach, expected + reach, scales)
    return _most_telling(np.arange(n_cells), *map(np.ravel, parts))


def _units(past: Array) -> Array:
    """Return the size below which each series' scale turns from logarithmic to linear.

    That grows with how often it has been zero, or of its rarer sign. It is NaN if it never sold.
    """
    n_known = np.maximum((~np.isnan(past)).sum(axis=0), 1)
    n_of_usual_sign = np.maximum((past > 0).sum(axis=0), (past < 0).sum(axis=0))
    sizes = np.nansum(np.abs(past), axis=0) / n_known
    return np.where(sizes > 0, sizes, np.nan) * (1 - n_of_usual_sign / n_known + _LEAST_UNIT)


def _median_before(logs: Array, lag: int) -> Array:
    """Return for each row the median of those one, two and three `lag`s before, or the nearest."""
    padded = np.vstack([np.full((3 * lag, logs.shape[1]), np.nan), logs])
    oldest, older, last = (padded[start * lag :][: len(logs)] for start in range(3))
    median = np.median([oldest, older, last], axis=0)
    return np.where(np.isnan(median), last, median)


def _reach(errors: Array, n_cells: int, least_factor: Array | float) -> Array:
    """Return how far the next error of each series may go. With under two, that is NaN."""
    count = (~np.isnan(errors)).sum(axis=0)
    ranks = (_COMMON * count).astype(np.intp).clip(0, len(errors) - 1)
    common = np.sort(np.abs(errors), axis=0)[ranks, np.arange(errors.shape[1])]
    deviation = common / special.ndtri((1 + _COMMON) / 2)
    student = -special.stdtrit(np.where(count > 1, count, np.nan), _CHANCE / (2 * n_cells))
    return np.maximum(student * deviation, np.log(least_factor))


def _most_telling(
    cells: Array, values: Array, low: Array, high: Array, scales: Array
) -> Surprise | None:
    """Find the `values` outside a range of logs. If a part explains its sum's gap, it is first."""
    logs = np.arcsinh(values / scales)
    excess = np.fmax(low - logs, logs - high)
    far = np.flatnonzero(excess > 0)
    if not len(far):
        return None
    middle = np.sinh((low + high)[far] / 2) * scales[far]
    far = far[np.argsort(-excess[far] * np.abs(values[far] - middle), kind="stable")]
    first = far[0]
    with np.errstate(over="ignore"):
        usual = np.sinh([low[first], high[first]]) * scales[first]
    return Surprise(cells[far], float(values[first]), *usual.tolist())


def _largest(values: Array) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None))


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"

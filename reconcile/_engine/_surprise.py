"""The one check of whether a figure is far from its own past: an actual, a forecast or a plan.

Each past period is compared with the median of three before it, on a scale like the logarithm. The
robust size of those errors, times a quantile of Student's t, is how far a new figure may lie from
what is expected. A `past` has shape (periods, series), with NaN where it is unknown.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from reconcile._messages import warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array, Mask

PERIODS_COMPARED = 400  # Over a year of days. The cost must not grow with the history.
_CHANCE = 1e-3  # Of a false alarm, if the errors were Gaussian. Real ones have heavier tails.
_FEWEST_TO_CHOOSE = 6  # With fewer errors, a rule may be the best by luck.
_COMMON = 0.9  # The share of the errors that sets their size. A few feast days then do not.
# However steady a series has been, figures within these factors of the expected ones pass.
_LEAST_FACTOR = 1.5  # A total that is exported before its period's last third falls short by more.
_LEAST_FACTOR_OF_PART = 20  # One series has real spikes. Cents and thousands are off by more.
_LEAST_FACTOR_AHEAD = 4  # Forecasts and plans are meant to differ, but not by a digit.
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
    if not past.size or not len(values):
        return None
    per_period = values / n_periods
    is_checked = (series >= 0) & ~np.isnan(values)
    if expected is None:
        is_checked &= _is_large(np.fmax(np.abs(per_period), np.abs(past[-1, series])))
    cells = np.flatnonzero(is_checked)
    columns, column = np.unique(series[cells], return_inverse=True)
    past = past[:, columns]
    ends = np.array([np.fmin.reduce(past), np.fmax.reduce(past)])[:, column]
    if expected is not None:
        ends = np.where(expected[cells] == 0, ends, expected[cells])
    elif len(cells) > len(columns):
        # A day off in the past excuses one low figure, but not a whole run of them.
        order = np.lexsort((-per_period[cells], column))
        peaks = order[np.unique(column[order], return_index=True)[1]]
        ends[0, peaks] = _lowest_peak(past, int(np.bincount(column).min()))

    units = _units(past)
    logs = np.arcsinh(past / units)
    errors = np.where(past == 0, np.nan, logs - _median_before(logs, 1))  # Days off are no noise.
    reach = _reach(errors, len(cells), _LEAST_FACTOR_AHEAD)[column]
    usual = np.arcsinh(ends / units[column])
    scales = units[column] * np.broadcast_to(n_periods, values.shape)[cells]
    return _most_telling(cells, values[cells], usual[0] - reach, usual[1] + reach, scales)


def _lowest_peak(past: Array, n_periods: int) -> Array:
    """Return what each series has reached in every run of so many periods."""
    n_periods = max(min(n_periods, len(past) // 2), 1)
    peaks = pd.DataFrame(past).rolling(n_periods, min_periods=1).max().to_numpy()
    return np.fmin.reduce(peaks[n_periods - 1 :])


def warn_of_surprising_actuals(
    actuals: Array,
    total: int,
    first_new: int,
    seasons: Sequence[int],
    describe: Callable[[int, int], tuple[str, str]],
) -> None:
    """Check the `total`'s column of some actuals, and any large series, from `first_new` on.

    Zeros at the end count as new too, since they may only hold the place of sales to come.
    `describe` names the series in a column, and a period.
    """
    last_sale = np.flatnonzero(np.abs(actuals[:, total]) > 0).max(initial=0)
    first = max(min(first_new, last_sale + 1), len(actuals) // 2)  # Enough must be left to compare.
    if not 0 < first < len(actuals):
        return
    is_large = _is_large(np.fmax.reduce(np.abs(actuals[first - 1 :])))
    columns = np.union1d(np.flatnonzero(is_large), total)
    start = max(first - PERIODS_COMPARED - max(seasons), 0)
    factors = np.where(columns == total, _LEAST_FACTOR, _LEAST_FACTOR_OF_PART)
    compared = actuals[start:, columns]
    latest = compared[first - start :]
    latest[(latest <= 0) & (columns != total)] = np.nan  # Any one series may stop, or take returns.
    surprise = _surprise_in_last_rows(compared, first - start, seasons, factors)
    if surprise is not None:
        period, column = divmod(int(surprise.cells[0]), len(columns))
        name, date = describe(int(columns[column]), first + period)
        remedy = "It is taken as it is. Check its units, and drop that period if it is incomplete."
        surprise.warn(f"The actual of {name} at {date}", remedy, [name], date=date)


def _surprise_in_last_rows(
    values: Array, first: int, seasons: Sequence[int], least_factors: Array
) -> Surprise | None:
    """Expect each series' rows from `first` on by whichever rule has served it best before."""
    units = _units(values[:first])
    are_counts = ~(values[:first] % 1 > 0).any(axis=0)
    units = np.where(are_counts, np.maximum(units, 1.0), units)  # Zero is only a step below one.
    logs = np.arcsinh(values / units)
    rules = [_median_before(logs, 1)]
    for season in seasons:
        by_season = _median_before(logs, season)
        rules += [by_season, by_season + _median_before(logs - by_season, 1)]
    n_cells = values[first:].size
    errors = [(logs - rule)[:first] for rule in rules]
    counts = [(~np.isnan(of_rule)).sum(axis=0) for of_rule in errors]
    losses = np.nansum(np.abs(errors), axis=1) / np.maximum(counts, 1)
    best = np.where(np.array(counts) >= _FEWEST_TO_CHOOSE, losses, np.inf).argmin(axis=0)
    expected = np.choose(best, [rule[first:] for rule in rules])
    # While the history is too short to show a season, the last one may have been the rule.
    is_like_season = np.abs(logs - by_season)[first:] < np.abs(logs[first:] - expected)
    is_like_season &= counts[-2] < _FEWEST_TO_CHOOSE
    expected = np.where(is_like_season, by_season[first:], expected)
    reach = _reach(np.choose(best, errors), n_cells, least_factors)
    scales = np.broadcast_to(units, expected.shape)
    parts = (values[first:], expected - reach, expected + reach, scales)
    return _most_telling(np.arange(n_cells), *map(np.ravel, parts))


def _units(past: Array) -> Array:
    """Return the size below which each series' scale turns from logarithmic to linear.

    That is its usual sale, times the odds of a zero or of its rarer sign. A series that sells
    rarely can then sell again with no surprise. It is NaN if the series has never sold.
    """
    n_positive, n_negative = (past > 0).sum(axis=0), (past < 0).sum(axis=0)
    n_usual = np.maximum(n_positive, n_negative)
    n_usual = np.where(n_usual > 0, n_usual, np.nan)
    odds = (~np.isnan(past)).sum(axis=0) / n_usual - 1
    return np.nansum(np.abs(past), axis=0) / n_usual * (odds + _LEAST_UNIT)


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
    student = -special.stdtrit(np.where(count > 1, count, np.nan), _CHANCE / (2 * max(n_cells, 1)))
    return np.maximum(student * deviation, np.log(least_factor))


def _most_telling(
    cells: Array, values: Array, low: Array, high: Array, scales: Array
) -> Surprise | None:
    """Find the `values` outside a range of logs. If a part explains its sum's gap, it is first."""
    logs = np.arcsinh(values / scales)
    far = np.flatnonzero((logs < low) | (logs > high))
    if not len(far):
        return None
    middle = (low + high)[far] / 2
    gaps = values[far] - np.sinh(middle) * scales[far]
    far = far[np.argsort(-gaps * (logs[far] - middle), kind="stable")]
    first = far[0]
    with np.errstate(over="ignore"):
        usual = np.sinh([low[first], high[first]]) * scales[first]
    return Surprise(cells[far], float(values[first]), *usual.tolist())


def _is_large(sizes: Array) -> Mask:
    return sizes >= _LEAST_SHARE * np.fmax.reduce(sizes)


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"

"""Sums that a new series has just raised, and whose own history therefore misleads their models.

A model takes the jump in a sum for noise at first, and for a trend later. Reconciling would then
pull the new series, or its neighbours, towards that wrong sum.
"""

from typing import NamedTuple

import numpy as np

from reconcile._messages import RecordedAssumption, listed, warn
from reconcile.exceptions import UnreliableWarning
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array, Mask, map_rows
from reconcile.metrics import column_means

# On simulated launches, smoothing had caught up with a sum's new level after this many periods.
_NEW_FOR_PERIODS = 18
# A smaller jump does no more harm than the sum's ordinary errors.
_JUMP_IN_DEVIATIONS = 2.0
# How many periods before the launches may show a sum's noise.
_FEWEST_EARLIER_PERIODS = 6
_MOST_EARLIER_PERIODS = 120


class Launches(NamedTuple):
    """The `new` bottom series and the sums that they have `raised`, as masks of shape (nodes,)."""

    new: Mask
    raised: Mask


def find_launches(sales: Sales, line: Timeline, past: Array) -> Launches:
    """Find the launches in `past`, which has the whole periods of `line`: (periods, nodes)."""
    series = sales.series
    n_earlier = max(len(past) - _NEW_FOR_PERIODS, _FEWEST_EARLIER_PERIODS)
    earlier = past[:n_earlier]
    recent = np.nan_to_num(past[n_earlier:])
    had_sold = ((earlier > 0) | (earlier < 0)).any(axis=0)
    n_since_launch = np.logical_or.accumulate(recent != 0).sum(axis=0)

    is_new = np.zeros(series.n_nodes, dtype=bool)
    is_new[series.bottom] = (~had_sold & (n_since_launch > 0))[series.bottom]
    if not is_new.any():
        return Launches(is_new, is_new)
    levels = np.where(is_new, recent.sum(axis=0) / np.maximum(n_since_launch, 1), 0.0)
    jumps = map_rows(series.constraints.sum_up, levels[None])[0]
    noise = _noise(earlier[-_MOST_EARLIER_PERIODS:], line.season)
    is_raised = had_sold & (np.abs(jumps) > _JUMP_IN_DEVIATIONS * noise)
    is_new[series.bottom] &= abs(series.constraints.summing).T @ is_raised > 0
    return Launches(is_new, is_raised)


def report_launches(sales: Sales, by_grain: list[Launches], *, are_summed: bool) -> None:
    """Say that the raised sums are added up from their parts, or else that they may mislead."""
    is_new = np.any([launches.new for launches in by_grain], axis=0)
    if not is_new.any():
        return
    is_raised = np.any([launches.raised for launches in by_grain], axis=0)
    names = sales.bottom_names(is_new[sales.series.bottom])
    sums = sales.series.labels.listed(np.flatnonzero(is_raised))
    fact = f"{listed(names)} began to sell lately, which the history of {sums} hardly shows yet."
    if are_summed:
        text = f"{fact} The base forecasts of those sums are added up from their parts."
        warn(RecordedAssumption(text, kind="launch", subject=names, override="forecaster"))
        return
    text = (
        f"{fact} The model's forecasts of those sums may be far off, and pull their parts with "
        "them. The default forecaster allows for a launch, and so does reconciling bottom-up."
    )
    warn(UnreliableWarning(text, kind="unseen_launch", subject=names, override="reconciler"))


def with_new_series_pro_rata(deviations: Array, forecasts: Array, is_new: Mask) -> Array:
    """Give new series the variance per unit of the others. Shapes are (nodes, periods).

    A series with no errors yet is very uncertain, so it would take most of each gap. But the
    forecasts of its sums know no more of it than its own does, and lag its launch.
    """
    sizes = np.abs(forecasts)
    can_lend = ~is_new[:, None] & (sizes > 0) & (deviations > 0)
    if not is_new.any() or not can_lend.any():
        return deviations
    variance_per_unit = np.median(deviations[can_lend] ** 2 / sizes[can_lend])
    shared = deviations.copy()
    shared[is_new] = np.minimum(deviations[is_new], np.sqrt(variance_per_unit * sizes[is_new]))
    return shared


def _noise(values: Array, season: int) -> Array:
    """Estimate each column's deviation from its changes: by period, or by season if less."""
    variances = column_means(np.diff(values, axis=0) ** 2) / 2
    if len(values) >= season + _FEWEST_EARLIER_PERIODS:
        by_season = column_means((values[season:] - values[:-season]) ** 2) / 2
        variances = np.fmin(variances, by_season)
    return np.sqrt(variances)

"""Forecast origins: which rows share one, and how far ahead each row is.

`start` and `stop` have an item for each row: where its period begins, and where the next does.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._reading.time._cadence import Cadence
from reconcile._reading.time._coded import Coded, RowTimes
from reconcile.linalg import Array

_FURTHEST_FIRST_STEP = 1000  # Beyond this, a cutoff is a run's number rather than a period's.
_MOST_RUNS = 0.5  # The first of some numbered runs may begin at its own number by chance.
_UNEVEN_LENGTH = 0.1  # Months differ from their mean length by less than this share.
SAME_GRAIN = 1.5  # Periods of one grain differ in length by less, and those of two by more.


def is_finest(times: RowTimes, start: Array, stop: Array) -> Array:
    """Mark the rows of the shortest kind of period."""
    lengths = stop - start
    if times.kind is None:
        return lengths < SAME_GRAIN * lengths.min()
    return times.kind.codes == times.kind.codes[lengths.argmin()]


def merge_origins(times: RowTimes, start: Array, stop: Array) -> Coded | None:
    """Give coarse rows the cutoff of the finest rows that were forecast with them.

    A backtest of weeks dates its cutoff by the last week, and one of days by the last day.
    """
    if times.origin is None or times.kind is None or len(times.kind.values) < 2:
        return times.origin
    spans = {"kind": times.kind.codes, "origin": times.origin.codes, "start": start, "stop": stop}
    first_periods = pd.DataFrame(spans).groupby(["kind", "origin"]).min()
    lengths = first_periods["stop"] - first_periods["start"]
    finest_kind = lengths.groupby("kind").mean().idxmin()
    finest = first_periods.loc[finest_kind].sort_values("start")
    codes = times.origin.codes.copy()
    for kind in range(len(times.kind.values)):
        if kind != finest_kind:
            new_origin = _finest_origins(first_periods.loc[kind], finest, len(times.origin.values))
            rows = times.kind.codes == kind
            codes[rows] = new_origin[codes[rows]]
    return times.origin._replace(codes=codes).take(slice(None))


def begin_at_cutoffs(times: RowTimes, cadence: Cadence | None) -> bool:
    """Tell whether the cutoffs date the first period that is forecast, not the last known one."""
    steps = _since_cutoffs(times, cadence)
    if steps is None or steps.min() != 0:
        return False
    first_steps = pd.Series(steps).groupby(times.origins().codes).min()
    return bool((first_steps == 0).mean() > _MOST_RUNS)


def steps_ahead(times: RowTimes, cadence: Cadence | None, *, counts_cutoff: bool = False) -> Array:
    """Count each row's periods since its cutoff, or else from the first date of its kind.

    With `counts_cutoff`, the cutoff's own period is the first step.
    """
    steps = _since_cutoffs(times, cadence)
    if steps is not None and 1 <= steps.min() + counts_cutoff <= _FURTHEST_FIRST_STEP:
        return steps + counts_cutoff
    # A run is the rows of one origin and one kind of period.
    kinds = times.kinds()
    run_of_row = times.origins().codes.astype(np.int64) * len(kinds.values) + kinds.codes
    n_dates = len(times.date.values)
    place_of_row, places = pd.factorize(run_of_row * n_dates + times.date.codes, sort=True)
    return rank_within(places // n_dates)[place_of_row]


def steps_by_kind(times: RowTimes, start: Array, stop: Array) -> Array:
    """Count periods of each row's own kind since the cutoff, which is that of the finest rows."""
    steps = steps_ahead(times, None)
    finest_rows = np.flatnonzero(is_finest(times, start, stop))
    finest = times.take(finest_rows)._replace(kind=None)
    if len(finest.date.values) < 2:
        return steps
    finest_steps = steps_ahead(finest, Cadence.of(finest.date.values))

    origins = times.origins().codes
    kinds = times.kinds().codes
    run_start = pd.Series(start, dtype=float).groupby([origins, kinds]).transform("min").to_numpy()
    length = pd.Series(stop - start, dtype=float).groupby(kinds).transform("mean").to_numpy()
    n_skipped = finest_steps - steps[finest_rows]
    finest_cutoffs = pd.Series(run_start[finest_rows] - n_skipped * length[finest_rows])
    cutoff = finest_cutoffs.groupby(origins[finest_rows]).max().reindex(origins).to_numpy()
    periods_before_run = np.ceil((run_start - cutoff) / length - _UNEVEN_LENGTH)
    steps += np.fmax(periods_before_run, 0).astype(steps.dtype)
    steps[finest_rows] = finest_steps
    return steps


def rank_within(runs: Array) -> Array:
    """Number the items of each run from 1, where `runs` is sorted: [0, 0, 3] gives [1, 2, 1]."""
    return np.arange(len(runs)) - np.searchsorted(runs, runs) + 1


def _since_cutoffs(times: RowTimes, cadence: Cadence | None) -> Array | None:
    """Return how many periods each row's date is after its cutoff, rounded up, if that is known."""
    if times.origin is not None and times.kind is None and cadence is not None:
        with suppress(ValueError):  # The cutoffs are labels, not dates.
            dates = cadence.ticks(times.date.values)[times.date.codes]
            cutoffs = cadence.ticks(times.origin.values)[times.origin.codes]
            return -((cutoffs - dates) // cadence.step)
    return None


def _finest_origins(coarse: pd.DataFrame, finest: pd.DataFrame, n_origins: int) -> Array:
    """Map each origin of one coarse kind to that whose finest rows begin in its first period.

    Both frames have the `start` and `stop` of the first period, by origin.
    """
    new_origin = np.arange(n_origins)
    following = np.searchsorted(finest["start"], coarse["start"])
    following = np.minimum(following, len(finest) - 1)
    finest_start = finest["start"].to_numpy()[following]
    begin_together = (finest_start == coarse["start"]).all() and pd.Index(following).is_unique
    share_cutoffs = coarse.index.isin(finest.index).all()
    if begin_together or not share_cutoffs:
        is_met = ((finest_start >= coarse["start"]) & (finest_start < coarse["stop"])).to_numpy()
        new_origin[coarse.index[is_met]] = finest.index[following[is_met]]
    return new_origin

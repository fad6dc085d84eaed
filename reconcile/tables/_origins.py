"""Forecast origins: which rows share one, and how far ahead each row is."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile.linalg import Array
from reconcile.tables._calendar import Calendar
from reconcile.tables._rows import Coded, Rows

_FURTHEST_START = 1000  # Beyond this, a cutoff is a run's number rather than a period's.
_UNEVEN = 0.1  # Months differ from their mean length by less than this share.


def merged_origins(rows: Rows, start: Array, stop: Array) -> Coded | None:
    """Give coarse rows the cutoff of the finest rows that were forecast with them.

    A backtest of weeks dates its cutoff by the last week, and one of days by the last day.
    """
    if rows.origin is None or rows.kind is None or len(rows.kind.values) < 2:
        return rows.origin
    firsts = (
        pd.DataFrame(
            {"kind": rows.kind.codes, "origin": rows.origin.codes, "start": start, "stop": stop}
        )
        .groupby(["kind", "origin"])
        .min()
    )
    finest = (firsts["stop"] - firsts["start"]).groupby("kind").mean().idxmin()
    fine, codes = firsts.loc[finest].sort_values("start"), rows.origin.codes.copy()
    for kind in set(range(len(rows.kind.values))) - {finest}:
        own = firsts.loc[kind]
        at = np.minimum(np.searchsorted(fine["start"], own["start"]), len(fine) - 1)
        begins = fine["start"].to_numpy()[at]
        is_exact = (begins == own["start"]).all() and pd.Index(at).is_unique
        if is_exact or not own.index.isin(fine.index).all():
            is_met = ((begins >= own["start"]) & (begins < own["stop"])).to_numpy()
            target = np.arange(len(rows.origin.values))
            target[own.index[is_met]] = fine.index[at[is_met]]
            codes[rows.kind.codes == kind] = target[rows.origin.codes[rows.kind.codes == kind]]
    return Coded(codes, rows.origin.values).take(slice(None))


def steps_ahead(rows: Rows, calendar: Calendar | None) -> Array:
    """Count each row's periods since its cutoff, or else from the first date of its kind."""
    if rows.origin is not None and rows.kind is None and calendar is not None:
        with suppress(ValueError):  # The cutoffs are labels, not dates.
            dates, cutoffs = calendar.ticks(rows.time.values), calendar.ticks(rows.origin.values)
            steps = -((cutoffs[rows.origin.codes] - dates[rows.time.codes]) // calendar.step)
            if steps.min() >= 1 and steps.min() <= _FURTHEST_START:
                return steps
    run = rows.origins().codes.astype(np.int64) * len(rows.kinds().values) + rows.kinds().codes
    of_row, distinct = pd.factorize(run * len(rows.time.values) + rows.time.codes, sort=True)
    runs = distinct // len(rows.time.values)
    return (np.arange(len(runs)) - np.searchsorted(runs, runs) + 1)[of_row]


def is_finest(rows: Rows, start: Array, stop: Array) -> Array:
    lengths = stop - start
    if rows.kind is None:
        return lengths < 1.5 * lengths.min()
    return rows.kind.codes == rows.kind.codes[lengths.argmin()]


def steps_by_kind(rows: Rows, start: Array, stop: Array) -> Array:
    """Count periods of each row's own kind since the cutoff, which is that of the finest rows."""
    origins, kinds = rows.origins().codes, rows.kinds().codes
    steps, finest = steps_ahead(rows, None), np.flatnonzero(is_finest(rows, start, stop))
    own = rows.take(finest)._replace(kind=None)
    if len(own.time.values) < 2:
        return steps
    exact = steps_ahead(own, Calendar.of_dates(own.time.values))
    spans = pd.DataFrame({"start": start, "length": stop - start}, dtype=float)
    first = spans["start"].groupby([origins, kinds]).transform("min").to_numpy()
    length = spans["length"].groupby(kinds).transform("mean").to_numpy()
    cutoffs = pd.Series(first[finest] - (exact - steps[finest]) * length[finest])
    cutoff = cutoffs.groupby(origins[finest]).max().reindex(origins).to_numpy()
    steps += np.fmax(np.ceil((first - cutoff) / length - _UNEVEN), 0).astype(steps.dtype)
    steps[finest] = exact
    return steps

"""The past actuals of a table: checked, and summed over the part of a period that is over."""

import numpy as np

from reconcile._messages import warn
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, map_rows
from reconcile.tables._spans import Periods

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.


def checked_actuals(hierarchy: Hierarchy, actuals: Array) -> Array:
    summed = map_rows(hierarchy.constraints.sum_up, actuals)
    gaps, sizes = (np.nansum(np.abs(part), axis=0) for part in (actuals - summed, actuals))
    if len(off := np.flatnonzero(gaps > _MISMATCH * sizes + 1e-9 * sizes.max())):
        warn(
            f"The past actuals of {hierarchy.labels.listed(off)} are not the sums of "
            "their parts. Check the structure, the dates, and that no series is missing."
        )
    return np.where(np.isnan(actuals), summed, actuals) if has_gaps(actuals) else actuals


def actuals_between(
    hierarchy: Hierarchy, past: Array, periods: Periods, source: Array, start: int, stop: int
) -> Array | None:
    """Sum the actuals of the finest grain that tiles a span, for the series at `source`."""
    inside = (periods.start >= start) & (periods.stop <= stop)
    for grain in periods.grains():
        at = np.flatnonzero(inside & (periods.grain == grain))
        at = at[np.unique(periods.start[at], return_index=True)[1]]
        if (periods.stop - periods.start)[at].sum() != stop - start:
            continue
        # A series with no actual sold nothing, unless the largest total says otherwise.
        actuals, top = past[at], hierarchy.constraints.sizes().argmax()
        summed = map_rows(hierarchy.constraints.sum_up, np.nan_to_num(actuals))
        if not has_gaps(actuals) or np.allclose(summed[:, top], actuals[:, top], _MISMATCH, 0):
            return np.append(summed.sum(axis=0), 0.0)[source]
    return None

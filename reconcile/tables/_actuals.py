"""The past actuals of a table: checked, and summed over the part of a period that is over."""

import numpy as np

from reconcile._validation import Columns, warn_unless_actuals_add_up
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, map_rows
from reconcile.tables._spans import Periods

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.


def checked_actuals(hierarchy: Hierarchy, actuals: Array) -> Array:
    warn_unless_actuals_add_up(Columns(hierarchy), actuals)
    if not has_gaps(actuals):
        return actuals
    return np.where(np.isnan(actuals), map_rows(hierarchy.constraints.sum_up, actuals), actuals)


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

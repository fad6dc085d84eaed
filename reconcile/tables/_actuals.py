"""The past actuals of a table: checked, and summed over the part of a period that is over."""

import numpy as np

from reconcile._messages import warn
from reconcile._validation import Columns, warn_unless_actuals_add_up
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, DiagonalMatrix, Solver, has_gaps, map_rows
from reconcile.tables._spans import Periods

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.
_ROUNDING = 1e-6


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
        if (actuals := _completed(hierarchy, past[at])) is not None:
            return np.append(actuals.sum(axis=0), 0.0)[source]
    return None


def _completed(hierarchy: Hierarchy, actuals: Array) -> Array | None:
    """Fill null actuals with what their sums leave, or return None if those do not show it."""
    sums = hierarchy.constraints
    summed, top = map_rows(sums.sum_up, np.nan_to_num(actuals)), sums.sizes().argmax()
    if not has_gaps(actuals[:, sums.bottom]):
        return summed
    is_off = ~np.isclose(summed, actuals, _ROUNDING, 0) & ~np.isnan(actuals)
    if not has_gaps(actuals[:, top]) and not is_off.any():
        return summed
    implied = Solver(sums, DiagonalMatrix(sums.sizes())).project(actuals)
    actuals = np.where(np.isnan(actuals), implied, actuals)
    summed = map_rows(sums.sum_up, np.nan_to_num(actuals))
    if not len(unknown := sums.bottom[np.isnan(actuals[:, sums.bottom]).any(axis=0)]):
        return summed
    is_near = np.allclose(summed[:, top], actuals[:, top], _MISMATCH, 0)
    warn(
        f"{hierarchy.labels.listed(unknown)} have null actuals in a period that has begun, so "
        + ("those count as zero." if is_near else "its sums along time are left open.")
        + " Fill them in."
    )
    return summed if is_near else None

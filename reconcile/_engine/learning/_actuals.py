"""Past actuals: checked, and summed over the part of a period that is over."""

import numpy as np

from reconcile._messages import warn
from reconcile._reading.time import Periods
from reconcile._steps import Columns, warn_unless_actuals_add_up
from reconcile.exceptions import AssumptionWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import SOLVER_ROUNDING, Array, DiagonalMatrix, Solver, has_gaps, map_rows

_MISMATCH = 0.01  # Of an aggregate's size. Published totals are often off by their rounding.


def checked_actuals(hierarchy: Hierarchy, actuals: Array) -> Array:
    """Warn if actuals of shape (windows, nodes) do not add up, and sum up the missing ones."""
    warn_unless_actuals_add_up(Columns(hierarchy), actuals)
    return with_missing_sums(hierarchy, actuals)


def with_missing_sums(hierarchy: Hierarchy, actuals: Array) -> Array:
    """Return actuals of shape (windows, nodes) with each null sum filled from its parts."""
    if not has_gaps(actuals):
        return actuals
    return np.where(np.isnan(actuals), map_rows(hierarchy.constraints.sum_up, actuals), actuals)


def sum_between(
    hierarchy: Hierarchy, actuals: Array, periods: Periods, start: int, stop: int
) -> Array | None:
    """Sum each series' actuals over the finest grain that tiles a span. None if none does."""
    is_inside = (periods.start >= start) & (periods.stop <= stop)
    for grain in periods.lengths():
        inside = np.flatnonzero(is_inside & (periods.grain == grain))
        first_origins = np.unique(periods.start[inside], return_index=True)[1]
        inside = inside[first_origins]
        if (periods.stop - periods.start)[inside].sum() != stop - start:
            continue
        completed = _completed(hierarchy, actuals[inside])
        if completed is not None:
            return completed.sum(axis=0)
    return None


def _completed(hierarchy: Hierarchy, actuals: Array) -> Array | None:
    """Fill null actuals with what their sums leave, or return None if those do not show it."""
    sums = hierarchy.constraints
    top = sums.sizes().argmax()
    summed = map_rows(sums.sum_up, np.nan_to_num(actuals))
    if not has_gaps(actuals[:, sums.bottom]):
        return summed
    is_off = ~np.isclose(summed, actuals, SOLVER_ROUNDING, 0) & ~np.isnan(actuals)
    if not has_gaps(actuals[:, top]) and not is_off.any():
        return summed  # The totals leave nothing for the nulls.
    implied = Solver(sums, DiagonalMatrix(sums.sizes())).project(actuals)
    actuals = np.where(np.isnan(actuals), implied, actuals)
    summed = map_rows(sums.sum_up, np.nan_to_num(actuals))
    unknown = sums.bottom[np.isnan(actuals[:, sums.bottom]).any(axis=0)]
    if not len(unknown):
        return summed
    are_negligible = np.allclose(summed[:, top], actuals[:, top], _MISMATCH, 0)
    outcome = "those count as zero" if are_negligible else "its sums along time are left open"
    text = (
        f"{hierarchy.labels.listed(unknown)} have null actuals in a period that has begun, so "
        f"{outcome}. Fill them in."
    )
    names = [hierarchy.names[node] for node in unknown]
    warn(AssumptionWarning(text, kind="null_actuals", subject=names, override="target"))
    return summed if are_negligible else None

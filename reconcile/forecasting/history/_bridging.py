"""Stand-ins for values that are unknown, for sums and models that cannot do without them."""

import numpy as np

from reconcile.linalg import Array


def unknown_cells(values: Array) -> Array:
    """Mark the NaN after each series' first value. Shapes are (periods, series)."""
    is_missing = np.isnan(values)
    return is_missing & np.logical_or.accumulate(~is_missing)


def bridged(values: Array, season: int) -> Array:
    """Return values of shape (periods, series) with NaN only before each series begins.

    This is `values` itself if nothing is unknown.
    """
    has_gaps = unknown_cells(values).any(axis=0)
    if not has_gaps.any():
        return values
    filled = values.copy()
    for series in np.flatnonzero(has_gaps):
        known = np.flatnonzero(~np.isnan(values[:, series]))
        first = known[0]
        last = known[-1]
        inside = np.interp(np.arange(first, last + 1), known, values[known, series])
        filled[first : last + 1, series] = inside
        filled[last + 1 :, series] = _continued(inside, len(values) - 1 - last, season)
    return filled


def _continued(past: Array, n_steps: int, season: int) -> Array:
    """Repeat the last season, scaled by the growth since the one before; or else the last value."""
    if season == 1 or len(past) < season:
        return np.full(n_steps, past[-1])
    repeated = np.resize(past[-season:], n_steps)
    before = past[-2 * season : -season]
    if len(before) < season or not (before > 0).all() or past[-season:].sum() < 0:
        return repeated
    return repeated * (past[-season:].sum() / before.sum())

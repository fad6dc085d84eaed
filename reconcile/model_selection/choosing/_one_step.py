"""Whether residuals along time stand for the errors of forecasts of a whole cycle.

In-sample residuals are each one period ahead, at every order. So the finest order has seen most of
the cycle that the coarsest had to forecast, and a test on them would trust it far too much.

Residuals have shape (cycles, nodes).
"""

import numpy as np

from reconcile.hierarchy import CrossTemporalHierarchy, Hierarchy, NodeGrid
from reconcile.linalg import Array, reciprocal, row_squares

_STANDARD_ERRORS = 2  # The usual allowance for chance.
_FEWEST_CYCLES = 3  # A standard error from fewer means little.


def are_from_one_origin(residuals: Array, grid: NodeGrid) -> bool:
    """Tell whether each cycle's finest errors look like those of forecasts made at its start.

    Such errors jump at the end of a cycle. Seasons alone make some steps larger than others, so the
    step across the end must exceed the largest of those within the cycle.
    """
    steps = squared_steps(residuals, grid)
    largest_within = np.argmax(steps[:, :-1].sum(axis=0))
    return is_surely_positive(steps[:, -1] - steps[:, largest_within])


def squared_steps(residuals: Array, grid: NodeGrid) -> Array:
    """Return the squared step from each finest error to the next, as (cycles − 1, periods).

    The last cycle has no step across its end, and is left out.
    """
    errors = np.nan_to_num(residuals)
    standardized = errors * reciprocal(np.sqrt(np.mean(errors**2, axis=0)))
    steps = row_squares(np.diff(grid.by_order(standardized, 1), axis=0))
    return np.append(steps, np.nan).reshape(-1, grid.period)[:-1]


def may_flatter_finest(residuals: Array, hierarchy: Hierarchy) -> bool:
    """Tell whether the finest residuals may lack errors that build up during a cycle.

    Where two forecasts miss the same outcome, the sum of the finest errors has noise of its own,
    which the coarse error lacks. That must be shown. And a shock that lasts must not show: it makes
    the coarse residuals larger than that sum, and more like its early periods than its late ones.
    """
    grid = hierarchy.grid
    in_time = hierarchy
    if isinstance(hierarchy, CrossTemporalHierarchy):
        in_time = hierarchy.temporal
    # Each column is one cycle of one series. One with a gap counts for nothing.
    columns = residuals.reshape(-1, grid.width).T
    columns = np.where(np.isnan(columns).any(axis=0), 0.0, columns)
    by_slot = columns.reshape(grid.width, len(residuals), grid.n_series)
    n_coarse = grid.width - grid.period
    coarse = by_slot[:n_coarse]
    summed = in_time.constraints.sum_up(columns)[:n_coarse].reshape(coarse.shape)
    per_size = reciprocal(np.mean(coarse**2 + summed**2, axis=1, keepdims=True))

    own_noise = np.sum((summed - coarse) * summed * per_size, axis=(0, 2))
    if not is_surely_positive(own_noise):
        return True
    excess = np.sum((coarse**2 - summed**2) * per_size, axis=(0, 2))
    return is_surely_positive(excess) and is_surely_positive(_lean_to_early(by_slot, grid))


def _lean_to_early(by_slot: Array, grid: NodeGrid) -> Array:
    """Return for each cycle how much more the coarse errors follow early periods than late ones.

    `by_slot` has shape (slots, cycles, series).
    """
    standardized = by_slot * reciprocal(np.sqrt(np.mean(by_slot**2, axis=1, keepdims=True)))
    finest = standardized[grid.order_slots[1]]
    lean = np.zeros(by_slot.shape[1])
    for order, slots in grid.order_slots.items():
        if order > 1:
            by_position = finest.reshape(-1, order, *finest.shape[1:])
            early_less_late = np.tensordot(np.linspace(1, -1, order), by_position, (0, 1))
            lean += np.sum(standardized[slots] * early_less_late, axis=(0, 2))
    return lean


def is_surely_positive(by_cycle: Array) -> bool:
    """Tell whether the mean of some values is above zero by more than chance."""
    if len(by_cycle) < _FEWEST_CYCLES:
        return False
    standard_error = by_cycle.std(ddof=1) / np.sqrt(len(by_cycle))
    return bool(by_cycle.mean() > _STANDARD_ERRORS * standard_error)

"""The mean of candidates that stands, unless the held-out errors speak against it."""

from typing import NamedTuple

import numpy as np

from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array, reciprocal, row_squares

# Residuals only stand in for the errors ahead, so a small gain on them may not carry over. This
# is about 5% of the squared error. It was tuned on the project's real data sets.
_MARGIN = 0.05
# Seasons alone can make the step across the end of a cycle a little larger than those within it.
# So its square must be larger by this factor, which was tuned on the same data sets.
_JUMP = 1.2
_STANDARD_ERRORS = 2  # The usual allowance for chance.
_FEWEST_JUMPS = 3  # A standard error from fewer means little.


class Start(NamedTuple):
    """Where the weights start from.

    Attributes
    ----------
    names : list of str
        The candidates that share the weight equally. Some may not have been tried.
    margin : float
        The gain in the log of the squared error that it takes to move, beside that for chance.
        If it is infinite, the weights never move.
    """

    names: list[str]
    margin: float


def default_start(names: list[str], residuals: Array, grid: NodeGrid) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals.

    Which candidates suit each kind of hierarchy was tuned on the project's real data sets.
    """
    # In-sample residuals are each one step ahead. What they show of errors along time does not hold
    # for forecasts of a whole cycle, so a test on them counts for nothing.
    is_one_step = grid.period > 1 and not _are_from_one_origin(residuals, grid)
    margin = np.inf if is_one_step else _MARGIN
    if "struc" in names:  # There are few rows.
        return Start(["struc", "wlsv", "shr"], margin)
    if "bdshr" in names:  # The hierarchy is cross-temporal.
        return Start(["shr", "bdshr", "iterative acov+shr"], margin)
    if grid.period == 1:  # "shr" is itself a mean of the diagonal and the sample covariance.
        return Start(["shr"], margin)
    if is_one_step:
        return Start(["wlsv", "acov", "sar1", "shr"], margin)
    if "sam" in names:
        return Start(["wishart", "sam"], margin)
    return Start(["wishart", "shr"], margin)


def _are_from_one_origin(residuals: Array, grid: NodeGrid) -> bool:
    """Tell whether each cycle's finest errors look like those of forecasts made at its start.

    Such errors are more alike within a cycle than across its end.
    """
    errors = np.nan_to_num(residuals)
    standardized = errors * reciprocal(np.sqrt(np.mean(errors**2, axis=0)))
    by_period = grid.by_order(standardized, 1)
    # The squared step from each period to the next, as (cycles, periods). The last cycle has no
    # step across its end, and is left out.
    steps = row_squares(np.diff(by_period, axis=0))
    steps = np.append(steps, np.nan).reshape(-1, grid.period)[:-1]
    jumps = steps[:, -1] - _JUMP * steps[:, :-1].mean(axis=1)
    if len(jumps) < _FEWEST_JUMPS:
        return False
    standard_error = jumps.std(ddof=1) / np.sqrt(len(jumps))
    return bool(jumps.mean() > _STANDARD_ERRORS * standard_error)

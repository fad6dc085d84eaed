"""Turns any linear constraints U y = 0 into upper series that are sums of bottom series."""

import numpy as np
from scipy import sparse

from reconcile.linalg import Array, Constraints, Sparse, row_dependencies

# A weight this much larger than any ratio in the equations costs the bottom series four digits.
_LARGEST_GROWTH = 1e4
_MOST_EXCHANGES = 20  # Each is a whole elimination. After these we keep the last choice.


def from_equations(equations: Sparse) -> tuple[Constraints, Array]:
    """Solve U y = 0 for some of the series, where U has shape (equations, nodes).

    Also return a mask of independent rows of U.
    """
    n_equations = equations.shape[0]
    scaled = _scaled_rows(equations)
    totals_first = np.argsort(~_stands_alone(equations), kind="stable")
    is_upper, weights = _choose_upper(scaled, totals_first)
    if is_upper.all():
        raise ValueError(
            "The constraints force every series to zero. U needs a row for each constraint and "
            "a column for each series, and fewer independent rows than columns."
        )
    aggregation = -weights[~is_upper][:, is_upper].T
    constraints = Constraints(aggregation, np.flatnonzero(~is_upper), equations)
    if is_upper.sum() == n_equations:
        return constraints, np.ones(n_equations, dtype=bool)
    return constraints, row_dependencies(scaled[:, is_upper], np.arange(n_equations)).basis


def _largest_in_rows(matrix: Sparse) -> Array:
    if not matrix.shape[0]:
        return np.zeros(0)
    return abs(matrix).max(axis=1).toarray().ravel()


def _scaled_rows(equations: Sparse) -> Sparse:
    """Divide each equation by its largest coefficient."""
    entries = equations.tocoo()
    scaled = entries.data / _largest_in_rows(equations)[entries.row]
    return sparse.csr_array((scaled, (entries.row, entries.col)), shape=equations.shape)


def _stands_alone(equations: Sparse) -> Array:
    """Mark the series that are alone on their side of an equation. They are the natural totals."""
    entries = equations.tocoo()
    side = 2 * entries.row + (entries.data > 0)
    is_alone = np.bincount(side)[side] == 1
    stands_alone = np.zeros(equations.shape[1], dtype=bool)
    stands_alone[entries.col[is_alone]] = True
    return stands_alone


def _choose_upper(equations: Sparse, order: Array) -> tuple[Array, Sparse]:
    """Solve for the first series in `order`, but not where that multiplies up the weights.

    A chain of ratios does so, until the bottom series is lost in the rounding of the upper ones.
    Return a mask of the upper series, and the (nodes, nodes) weights that express each column of
    the equations in theirs.
    """
    smallest = np.abs(equations.data[equations.data != 0]).min(initial=1.0)
    for _ in range(_MOST_EXCHANGES):
        is_upper, _, weights = row_dependencies(equations.T, order)
        has_grown = _largest_in_rows(weights) * smallest > _LARGEST_GROWTH
        if not has_grown.any():
            break
        # The series with those weights go last, so that they become bottom series if they can.
        is_postponed = np.isin(order, np.ravel(abs(weights[has_grown]).argmax(axis=1)))
        order = np.concatenate([order[~is_postponed], order[is_postponed]])
    return is_upper, weights

"""A plan as limits on sums of bottom forecasts, and the check of what it takes below zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._messages import warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import ROUNDING, Array, Mask, Sparse


class Plan(NamedTuple):
    """Cells that each limit a sum of bottom forecasts. `Plan.of` makes it.

    Attributes
    ----------
    covers : sparse array of shape (cells, forecasts)
        The weight of each bottom forecast in each cell. The forecasts are flattened in C order.
    lower, upper : arrays of shape (cells,)
        The limits on those sums. They are equal for an override, and infinite for none.
    so_far : array of shape (cells,)
        What has happened already. It has been taken off the limits.
    """

    covers: Sparse
    lower: Array
    upper: Array
    so_far: Array

    @staticmethod
    def of(
        covers: Sparse,
        *,
        fixed: Array | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
        so_far: Array | None = None,
    ) -> "Plan":
        """Take arrays of shape (cells,), with NaN for no value.

        `so_far` is the part of each cell that has happened already, and counts towards it.
        """
        least = np.full(covers.shape[0], -np.inf)
        most = np.full(covers.shape[0], np.inf)
        for values in (fixed, lower):
            if values is not None:
                least = np.fmax(least, values)
        for values in (fixed, upper):
            if values is not None:
                most = np.fmin(most, values)
        if so_far is None:
            so_far = np.zeros(covers.shape[0])
        covers = sparse.csr_array(covers, dtype=float, copy=True)
        covers.sum_duplicates()
        covers.eliminate_zeros()
        return Plan(covers, least - so_far, most - so_far, so_far)

    @property
    def sizes(self) -> Array:
        """How large the figures are from which each cell's limits were made.

        A cell may miss by `ROUNDING` of this, so totals that were copied with 10 digits agree.
        """
        figures = np.abs([self.lower, self.upper, self.so_far])
        return figures.max(axis=0, where=np.isfinite(figures), initial=0.0)

    def take(self, cells: Array) -> "Plan":
        """Keep the cells at some positions."""
        return Plan(self.covers[cells], self.lower[cells], self.upper[cells], self.so_far[cells])

    def broken_by(self, forecasts: Array) -> Mask:
        """Mark the lower and the upper limits that flat `forecasts` break: shape (2, cells)."""
        sums = self.covers @ forecasts
        return np.array([sums < self.lower, sums > self.upper])

    def with_only(self, is_kept: Mask) -> "Plan":
        """Lift the lower and the upper limits that a mask of shape (2, cells) does not mark."""
        lower = np.where(is_kept[0], self.lower, -np.inf)
        upper = np.where(is_kept[1], self.upper, np.inf)
        return self._replace(lower=lower, upper=upper)


def covering(parts: Sparse, start: Array, stop: Array, n_periods: int) -> Sparse:
    """Return the `covers` of cells, for forecasts of shape (bottom series, `n_periods`).

    `parts` has shape (cells, bottom series): a row of the summing matrix for each cell. The cell
    spans the periods from `start` up to, but not including, `stop`, as far as there are any.

    >>> parts = sparse.csr_array([[1, 1], [0, 1]])
    >>> covering(parts, np.array([0, 1]), np.array([1, 3]), 3).toarray()
    array([[1, 0, 0, 1, 0, 0],
           [0, 0, 0, 0, 1, 1]])
    """
    parts = sparse.csr_array(parts)
    start, stop = np.clip([start, stop], 0, n_periods)
    cell_of_entry = np.repeat(np.arange(parts.shape[0]), np.diff(parts.indptr))
    lengths = (stop - start)[cell_of_entry]
    edges = np.append(0, np.cumsum(lengths))
    first_columns = parts.indices.astype(np.int64) * n_periods + start[cell_of_entry]
    columns = np.arange(edges[-1]) + np.repeat(first_columns - edges[:-1], lengths)
    shape = (parts.shape[0], parts.shape[1] * n_periods)
    return sparse.csr_array((np.repeat(parts.data, lengths), columns, edges[parts.indptr]), shape)


def warn_of_new_negatives(
    before: Array,
    after: Array,
    plan: Plan,
    summing: Sparse,
    *,
    name_node: Callable[[int], str],
    describe: Callable[[int], str],
) -> None:
    """Name the lowest such series, and the cell that takes it there.

    `before` and `after` have shape (bottom series, periods), and `summing` (nodes, bottom series).
    `describe` names a cell of the plan.
    """
    if not (after < 0).any():
        return
    summing = sparse.csr_array(summing)
    covers = abs(plan.covers)
    is_negative_cell = plan.upper + plan.so_far < 0
    is_asked = (is_negative_cell @ covers > 0).reshape(before.shape)
    sums_before = summing @ before
    sums_after = summing @ after
    is_turned = (sums_before > 0) & (sums_after < -ROUNDING * sums_before)
    is_turned &= abs(summing) @ is_asked.astype(float) == 0
    if not is_turned.any():
        return

    lowest = np.where(is_turned, sums_after, 0.0).argmin()
    node, period = np.unravel_index(lowest, is_turned.shape)
    is_part = np.zeros(before.shape, dtype=bool)
    is_part[summing[[node]].indices, period] = True
    cells = np.flatnonzero(covers @ (is_part & (after != before)).ravel() > 0)
    cell = int(cells[plan.upper[cells].argmin()])
    cause = f"to meet {describe(cell)}"
    if plan.upper[cell] < 0:
        cause = f"since a budget is below what is sold already: {describe(cell)}"
    name = name_node(int(node))
    text = (
        f"The plan takes {name!r} from {sums_before[node, period]:,.6g} to "
        f"{sums_after[node, period]:,.6g}, below zero, {cause}. Check that figure."
    )
    warn(UnreliableWarning(text, kind="plan_below_zero", subject=name, count=int(is_turned.sum())))

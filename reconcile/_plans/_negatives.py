"""Warns of positive forecasts that a plan has taken below zero, though no cell asked for that."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from reconcile._messages import warn
from reconcile._plans._plan import Plan
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import ROUNDING, Array, Sparse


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

"""Whether any values can meet a programme, by a linear programme that HiGHS solves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.stats import rankdata

from reconcile._plans._programme import Programme
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import ROUNDING, Array, Mask

# HiGHS's tolerance is absolute. With each branch's largest figure near this, it is near rounding.
_LARGEST_FIGURE = 2.0**20
_HIGHS_TOLERANCE = 1e-8
CRUMB = 1e-13  # Of the largest figure in a branch, which any of its rows may inherit.


class Misses(NamedTuple):
    """The least by which a programme's rows must be missed. Each array has shape (rows,).

    Attributes
    ----------
    amounts : array
        How far each row's sum lies above its limits, or if negative below them.
    is_missed : mask
        Where that is more than rounding.
    is_blamed : mask
        The rows that leave the missed ones no room, and those themselves.
    """

    amounts: Array
    is_missed: Mask
    is_blamed: Mask

    def forgiven_in(self, programme: Programme) -> Programme:
        """Move the limits by these amounts, so that the programme can be met exactly."""
        lower = programme.lower + self.amounts
        upper = programme.upper + self.amounts
        return replace(programme, lower=lower, upper=upper)


def least_misses(programme: Programme) -> Misses:
    """Minimise the sum of all misses."""
    n_rows, n_variables = programme.matrix.shape
    if not n_rows:
        return Misses(np.zeros(0), np.zeros(0, dtype=bool), np.zeros(0, dtype=bool))
    branches = programme.branches
    forced = np.abs(np.clip(0.0, programme.least, programme.most))
    sizes = np.maximum(programme.sizes, abs(programme.matrix) @ forced)
    largest = branches.largest_of_rows(sizes)
    units = np.ldexp(1.0, np.frexp(largest)[1]) / _LARGEST_FIGURE  # Powers of two round nothing.
    row_units = units[branches.of_row]

    # The variables are x, each row's sum within its limits, its excess, and its shortfall.
    identity = sparse.eye_array(n_rows)
    equations = sparse.hstack([programme.matrix, -identity, -identity, identity])
    bounds = np.vstack(
        [
            np.column_stack([programme.least, programme.most]) / units[branches.of_variable, None],
            np.column_stack([programme.lower, programme.upper]) / row_units[:, None],
            np.tile([0.0, np.inf], (2 * n_rows, 1)),
        ]
    )
    # A large row is the cheaper to miss, so that rounding ends up where it does not show.
    prices = 2 - rankdata(sizes) / n_rows
    costs = np.concatenate([np.zeros(n_variables + n_rows), prices, prices])
    options = {"primal_feasibility_tolerance": _HIGHS_TOLERANCE}
    result = linprog(costs, A_eq=equations, b_eq=np.zeros(n_rows), bounds=bounds, options=options)
    if not result.success:
        raise ConvergenceError(f"The plan could not be checked: {result.message}", kind="plan")

    excess, shortfall = result.x[n_variables + n_rows :].reshape(2, n_rows)
    amounts = (excess - shortfall) * row_units
    is_missed = np.abs(amounts) > ROUNDING * sizes + CRUMB * largest[branches.of_row]
    is_blamed = is_missed | (np.abs(result.eqlin.marginals) > _HIGHS_TOLERANCE)
    return Misses(amounts, is_missed, is_blamed)

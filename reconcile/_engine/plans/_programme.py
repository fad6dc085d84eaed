"""The quadratic programme that is left of a pooled plan, and whether HiGHS can meet it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.stats import rankdata

from reconcile.exceptions import ConvergenceError
from reconcile.linalg import ROUNDING, Array, Mask, Sparse

# HiGHS's tolerance is absolute. With each branch's largest figure near this, it is near rounding.
_LARGEST_FIGURE = 2.0**20
_HIGHS_TOLERANCE = 1e-8
CRUMB = 1e-13  # Of the largest figure in a branch, which any of its rows may inherit.


class Branches(NamedTuple):
    """The parts of a programme that share no variable, and so are separate problems.

    `of_row` and `of_variable` number them, from 0 up to `n_branches`.
    """

    n_branches: int
    of_row: Array
    of_variable: Array

    @staticmethod
    def of(matrix: Sparse) -> "Branches":
        n_rows = matrix.shape[0]
        links = sparse.block_array([[None, matrix], [sparse.csr_array(matrix.shape[::-1]), None]])
        count, labels = connected_components(links, directed=False)
        return Branches(count, labels[:n_rows], labels[n_rows:])

    def sum_rows(self, values: Array) -> Array:
        return np.bincount(self.of_row, values, self.n_branches)

    def sum_variables(self, values: Array) -> Array:
        return np.bincount(self.of_variable, values, self.n_branches)

    def largest_of_rows(self, values: Array) -> Array:
        """Return each branch's largest among non-negative values of shape (rows,)."""
        largest = np.zeros(self.n_branches)
        np.maximum.at(largest, self.of_row, values)
        return largest


@dataclass(frozen=True)
class Programme:
    """Minimise Σ (x − centres)² / weights, with lower ≤ matrix @ x ≤ upper and least ≤ x ≤ most.

    Attributes
    ----------
    matrix : sparse array of shape (rows, variables)
    lower, upper, sizes : arrays of shape (rows,)
        As in `Plan`.
    centres, weights, least, most : arrays of shape (variables,)
    """

    matrix: Sparse
    lower: Array
    upper: Array
    sizes: Array
    centres: Array
    weights: Array
    least: Array
    most: Array

    @cached_property
    def branches(self) -> Branches:
        return Branches.of(self.matrix)

    @property
    def start(self) -> Array:
        """The answer if there were no rows."""
        return np.clip(self.centres, self.least, self.most)

    def holding(self, is_held: Mask, values: Array) -> "Programme":
        """Keep some variables at their `values`, of shape (variables,)."""
        least = np.where(is_held, values, self.least)
        most = np.where(is_held, values, self.most)
        return replace(self, least=least, most=most)

    def with_parts_of_zero_held(self) -> "Programme":
        """Hold the parts of a sum that is planned as zero, which steps would only approach."""
        magnitudes = abs(self.matrix)
        has_negative_weight = (self.matrix < 0).sum(axis=1) > 0
        may_cancel = has_negative_weight | (magnitudes @ (self.least < 0) > 0)
        is_held = magnitudes.T @ ((self.upper <= 0) & ~may_cancel) > 0
        return self.holding(is_held, self.least)

    def take(self, rows: Mask, variables: Mask) -> "Programme":
        """Keep some rows and variables. The other variables stay at their `start`."""
        matrix = self.matrix[rows]
        settled = matrix @ np.where(variables, 0.0, self.start)
        return Programme(
            matrix[:, variables],
            self.lower[rows] - settled,
            self.upper[rows] - settled,
            np.maximum(self.sizes[rows], np.abs(settled)),
            self.centres[variables],
            self.weights[variables],
            self.least[variables],
            self.most[variables],
        )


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

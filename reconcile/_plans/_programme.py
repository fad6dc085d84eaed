"""The quadratic programme that is left of a plan, once its forecasts are pooled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from reconcile.linalg import Array, Mask, Sparse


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

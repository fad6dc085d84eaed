"""How a half-life weights rows: one that is t rows old counts 0.5^(t / half-life).

A row with no residual at all does not count as a row, so it ages no other.
"""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np

from reconcile.covariance._moments import centred_freedom, degrees_of_freedom
from reconcile.linalg import Array

# A covariance that needs the rows themselves drops those that weigh less, which bounds its memory.
_LEAST_WEIGHT = 1e-6


def read_half_life(half_life: float | None) -> float | None:
    """Return the half-life as a float, or None if nothing is ever forgotten."""
    if half_life is None:
        return None
    is_number = isinstance(half_life, Real) and not isinstance(half_life, bool)
    if not is_number or not half_life > 0:
        raise ValueError(
            f"half_life must be a positive number of rows, or None to forget nothing; "
            f"got {half_life!r}."
        )
    if math.isinf(half_life):
        return None
    return float(half_life)


def weights_by_age(n_rows: int, half_life: float | None) -> Array | None:
    """Return the weight of each row, oldest first, or None if all count alike."""
    if half_life is None:
        return None
    ages = np.arange(n_rows)[::-1]
    return 0.5 ** (ages / half_life)


def n_rows_remembered(half_life: float) -> int:
    """Return how many of the latest rows weigh enough to be kept."""
    return math.floor(-math.log2(_LEAST_WEIGHT) * half_life) + 1


class Averaging(NamedTuple):
    """How the rows of a sample covariance are averaged.

    Attributes
    ----------
    n_rows : int
    centre : bool
        Whether each node's mean is taken off first.
    weights : array of shape (rows,), or None if all rows count alike
    """

    n_rows: int
    centre: bool
    weights: Array | None = None

    @property
    def total(self) -> float:
        """The sum of the weights."""
        if self.weights is None:
            return self.n_rows
        return float(self.weights.sum())

    @property
    def effective_rows(self) -> float:
        """The number of equal rows whose mean would be as precise as the weighted one."""
        if self.weights is None:
            return self.n_rows
        return self.total**2 / float(self.weights @ self.weights)

    @property
    def divisor(self) -> float:
        """What a weighted sum of products over full rows is divided by."""
        if self.weights is None:
            return degrees_of_freedom(self.n_rows, self.centre)
        if not self.centre:
            return self.total
        return float(centred_freedom(self.weights.sum(), self.weights @ self.weights))

    def by_period(self, periods_in_row: int) -> "Averaging":
        """Return the averaging of one temporal order's periods, which weigh as their rows do."""
        weights = self.weights
        if weights is not None:
            weights = np.repeat(weights, periods_in_row)
        return Averaging(self.n_rows * periods_in_row, self.centre, weights)

"""A reconciler's errors on past rows, in the forms that intervals and draws need."""

from functools import cached_property

import numpy as np

from reconcile.covariance import node_moments
from reconcile.linalg import (
    Array,
    Constraints,
    DiagonalMatrix,
    Solver,
    has_gaps,
    map_rows,
    reciprocal,
)

_ROUNDS = 3


class ErrorTable:
    """`known` is (rows, nodes), with NaN where an error is not known.

    `usual` is the size to give a node that has no known error.
    """

    def __init__(self, known: Array, constraints: Constraints, usual: Array) -> None:
        self.known, self.constraints = known, constraints
        self.counts = (~np.isnan(known)).sum(axis=0)
        self.deviations = np.where(self.counts > 0, root_mean_squares(known), usual)

    @cached_property
    def whole(self) -> Array:
        """Rows with no gap, which add up and have about the same `deviations`."""
        rows = self.known
        if has_gaps(rows):
            rng, (at, nodes) = np.random.default_rng(0), np.nonzero(np.isnan(rows))
            own = np.sort(rows, axis=0)[rng.integers(np.maximum(self.counts[nodes], 1)), nodes]
            rows = rows.copy()
            rows[at, nodes] = np.where(np.isnan(own), rng.standard_normal(len(own)), own)
        summed = map_rows(self.constraints.sum_up, rows)
        if np.all(np.abs(summed - rows) <= 1e-6 * self.deviations):
            return summed
        for _ in range(_ROUNDS):
            rows = self.nearest.project(
                rows * (self.deviations * reciprocal(root_mean_squares(rows)))
            )
        return rows

    @cached_property
    def nearest(self) -> Solver:
        """What makes rows add up, moving each node in line with its errors."""
        return Solver(self.constraints, DiagonalMatrix(self.deviations**2))

    def scaled(self, factors: Array, extra: Array, *, weights_follow: bool) -> "ErrorTable":
        """Return the errors had the base errors been `factors` times as large, plus `extra`.

        Scaled errors no longer add up. They are reconciled by variances alone, since correlations
        would read these made-up gaps as news.
        """
        rows, solver = self.whole * factors + extra, self.nearest
        if weights_follow or extra.any():
            solver = Solver(self.constraints, DiagonalMatrix(root_mean_squares(rows) ** 2))
        rows = solver.project(rows)
        if has_gaps(self.known):
            growth = root_mean_squares(rows) * reciprocal(root_mean_squares(self.whole))
            rows = np.where(self.deviations > 0, self.known * growth, rows)
        return ErrorTable(rows, self.constraints, self.deviations * factors)


def root_mean_squares(rows: Array) -> Array:
    return np.sqrt(np.nan_to_num(node_moments(rows, False).variances))

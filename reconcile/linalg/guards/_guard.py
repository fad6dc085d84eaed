"""Takes out of the base forecasts the part of their disagreement that the history cannot judge.

Correlations are a regression on the gaps, which extrapolates one that is thousands of deviations
out to every series. Let M_D be the projection for the variances alone, and a = x − M_D x. Then
M x = M_D x + (M − M_D) a, and the guard clips a in the last term. It does so by changing x, so that
any reconciler, with any limits, can follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, chunks, equal_rows, reciprocal, row_squares
from reconcile.linalg._solver import Solver, has_gaps
from reconcile.linalg.guards._wild import WILD, Suspects, typical_size
from reconcile.linalg.limits._active_set import Box
from reconcile.linalg.matrices._plain import DiagonalMatrix

_NEGLIGIBLE = 1e-9  # Deviations. Past adjustments below this are rounding error.


class Guarded(NamedTuple):
    """The rows to reconcile in place of the caller's, and the suspects that tied."""

    rows: Array
    undecided: Array


class Guard:
    """Knows each node's variance, and the root mean square and the largest of its past a."""

    def __init__(
        self, diagonal: Solver, usual: Array, largest: Array, fixed_limit: Array | None = None
    ) -> None:
        self._fixed_limit = fixed_limit
        self.diagonal, self._usual, self._largest = diagonal, usual, largest
        self.deviations = np.sqrt(diagonal.covariance.diagonal())

    @staticmethod
    def learn(diagonal: Solver, past: Array) -> "Guard":
        """Learn from residuals, which may be a Dask array. A missing one counts as zero."""
        squares, largest, count = np.zeros(past.shape[1]), np.zeros(past.shape[1]), 0
        for part in chunks(*past.shape):
            columns = np.asarray(past[part]).T.copy()
            if has_gaps(columns):
                columns = np.nan_to_num(columns[:, ~np.isnan(columns).all(axis=0)])
            if columns.size:
                columns -= diagonal.projection.apply(columns)
                squares, count = squares + row_squares(columns), count + columns.shape[1]
                largest = np.maximum(largest, np.abs(columns, out=columns).max(axis=1))
        return Guard(diagonal, np.sqrt(squares / max(count, 1)), largest)

    def rescaled(self, diagonal: Solver, reach: float | None) -> "Guard":
        """Return the guard of rows whose errors have other variances.

        With `reach`, a is clipped at that multiple of its past size, however large the new ones
        are.
        """
        factors = np.sqrt(diagonal.covariance.diagonal()) * reciprocal(self.deviations)
        return Guard(
            diagonal,
            self._usual * factors,
            self._largest * factors,
            None if reach is None else reach * self._usual,
        )

    def guarded(self, rows: Array, *, clips: bool = True) -> Guarded:
        """Tame wild forecasts, and then clip. A row that needs neither stays exactly as it is.

        a is clipped at 5 times its past size, widened in a row where most a are large, and never
        within what the history shows.
        """
        adjustments = self._adjustments(rows)
        limit = np.maximum(WILD * self.deviations, self._largest * (1 + _NEGLIGIBLE))
        undecided = np.zeros(rows.shape[1], dtype=bool)
        if len(
            wild := np.flatnonzero(
                (np.abs(adjustments) > np.where(limit > 0, limit, np.inf)).any(axis=1)
            )
        ):
            rows = rows.copy()
            rows[wild], undecided = self._tamed(rows[wild], limit)
            adjustments[wild] = self._adjustments(rows[wild])
        return Guarded(self._clipped(rows, adjustments) if clips else rows, undecided)

    def towards(self, rows: Array, box: Box, within: Callable[[Array], Array]) -> Array:
        """Move rows most of the way into a box that is far from them, by the variances alone.

        A limit is news about an error, and correlations would spread that too. `within` returns
        the bounded projection of the rows that it is given the numbers of.
        """
        centre, limit = self.diagonal.project(rows), WILD * self.deviations
        far = np.flatnonzero(
            ((centre < box.lower - limit) | (centre > box.upper + limit)).any(axis=1)
        )
        if not len(far):
            return rows
        shifts, rows = np.nan_to_num(centre[far] - within(far)), rows.copy()
        rows[far] -= self.diagonal.project(shifts - np.clip(shifts, -limit, limit))
        return rows

    def _adjustments(self, rows: Array) -> Array:
        adjustments = rows - self.diagonal.project(rows)
        return np.nan_to_num(adjustments, copy=False) if has_gaps(rows) else adjustments

    def _clipped(self, rows: Array, adjustments: Array) -> Array:
        noise = np.where(self.deviations > 0, _NEGLIGIBLE * self.deviations, np.inf)
        least = (
            np.maximum(WILD * self._usual, self._largest)
            if self._fixed_limit is None
            else self._fixed_limit
        )
        limit = least + noise
        if not len(beyond := np.flatnonzero((np.abs(adjustments) > limit).any(axis=1))):
            return rows
        adjustments, varies, rows = adjustments[beyond], self._usual > noise, rows.copy()
        if self._fixed_limit is None and varies.any():
            typical = typical_size(adjustments[:, varies] / self._usual[varies])
            limit = np.maximum(limit, WILD * self._usual * typical)
        excess = adjustments - np.clip(adjustments, -limit, limit)
        rows[beyond] -= self._adjustments(np.where(np.isnan(rows[beyond]), np.nan, excess))
        return rows

    def _tamed(self, rows: Array, limit: Array) -> Guarded:
        sums, movable = self.diagonal.constraints, self.deviations > 0
        solver, variances = self.diagonal, self.deviations**2
        if not movable.all():  # A series that never erred can have a wild forecast too.
            variances = np.where(movable, variances, variances[movable].min())
            solver = Solver(sums, DiagonalMatrix(variances))
        limit = np.maximum(limit, WILD * np.sqrt(variances))
        known, undecided = ~np.isnan(rows), np.zeros(len(limit), dtype=bool)
        for group in equal_rows(known):
            suspects = Suspects(solver.projection_for(known[group[0]]), variances, known[group[0]])
            for row in group:
                # Without the part that adds up, small nodes lose no digits to large forecasts.
                values = np.nan_to_num(rows[row])
                blame = suspects.blame(values - sums.sum_up(values[:, None])[:, 0], limit, movable)
                rows[row] -= blame.excess
                undecided |= blame.undecided
        return Guarded(rows, undecided)

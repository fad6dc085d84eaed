"""Takes out of the base forecasts the part of their disagreement that the history cannot judge.

Correlations are a regression on the gaps, which extrapolates a gap that is thousands of deviations
out to every series. Let M_D be the projection for the variances alone, and call a = y − M_D y the
*adjustments*. Then M y = M_D y + (M − M_D) a, and the guard clips a in the last term. It does so by
changing y, so that any reconciler, with any limits, can follow.

Tables here have shape (rows, nodes).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import (
    ROUNDING,
    Array,
    chunks,
    equal_rows,
    has_gaps,
    reciprocal,
    row_squares,
)
from reconcile.linalg._solver import Solver
from reconcile.linalg.guards._wild import WILD, Suspects, typical_size
from reconcile.linalg.limits._box import Box
from reconcile.linalg.matrices._plain import DiagonalMatrix


class Guarded(NamedTuple):
    """The rows to reconcile in place of the caller's.

    `undecided` has shape (nodes,). It marks nodes of which one is wild, but we cannot tell which.
    """

    rows: Array
    undecided: Array


class Guard:
    """Knows how far forecasts disagreed in the past. Reconcilers make it with `learn`.

    Parameters
    ----------
    diagonal : Solver
        The problem with the variances alone, whose projection is M_D.
    usual, largest : array of shape (nodes,)
        The root mean square of each node's past adjustments, and the largest of them in size.
    fixed_limit : array of shape (nodes,), optional
        Where to clip adjustments in every row, in place of the limit that `guarded` describes.

    Attributes
    ----------
    deviations : array of shape (nodes,)
        The standard deviations of the base errors.
    """

    def __init__(
        self, diagonal: Solver, usual: Array, largest: Array, fixed_limit: Array | None = None
    ) -> None:
        self.diagonal = diagonal
        self.deviations = np.sqrt(diagonal.covariance.diagonal())
        self._usual = usual
        self._largest = largest
        self._fixed_limit = fixed_limit

    @staticmethod
    def learn(diagonal: Solver, past: Array) -> "Guard":
        """Learn from residuals, which may be a Dask array.

        A missing residual counts as zero, but a row with none at all is left out.
        """
        squares = np.zeros(past.shape[1])
        largest = np.zeros(past.shape[1])
        n_rows = 0
        for chunk in chunks(*past.shape):
            columns = np.asarray(past[chunk]).T.copy()
            if has_gaps(columns):
                columns = np.nan_to_num(columns[:, ~np.isnan(columns).all(axis=0)])
            if not columns.size:
                continue
            columns -= diagonal.projection.apply(columns)
            squares += row_squares(columns)
            largest = np.maximum(largest, np.abs(columns, out=columns).max(axis=1))
            n_rows += columns.shape[1]
        return Guard(diagonal, np.sqrt(squares / max(n_rows, 1)), largest)

    def rescaled(self, diagonal: Solver, reach: float | None) -> "Guard":
        """Return the guard for rows whose errors have the variances of `diagonal`.

        With `reach`, adjustments are clipped at that multiple of their past size, however large
        the new variances are.
        """
        factors = np.sqrt(diagonal.covariance.diagonal()) * reciprocal(self.deviations)
        fixed_limit = None
        if reach is not None:
            fixed_limit = reach * self._usual
        return Guard(diagonal, self._usual * factors, self._largest * factors, fixed_limit)

    def guarded(self, rows: Array, *, clips: bool = True) -> Guarded:
        """Tame wild forecasts, and then clip. A row that needs neither stays exactly as it is.

        An adjustment is clipped at `WILD` times its usual size. That limit is wider in a row where
        most adjustments are large, and is never below the largest in the history.
        """
        adjustments = self._adjustments(rows)
        limit = np.maximum(WILD * self.deviations, self._largest * (1 + ROUNDING))
        wild_rows = _rows_beyond(adjustments, np.where(limit > 0, limit, np.inf))
        undecided = np.zeros(rows.shape[1], dtype=bool)
        if len(wild_rows):
            rows = rows.copy()
            rows[wild_rows], undecided = self._tamed(rows[wild_rows], limit)
            adjustments[wild_rows] = self._adjustments(rows[wild_rows])
        if clips:
            rows = self._clipped(rows, adjustments)
        return Guarded(rows, undecided)

    def towards(self, rows: Array, box: Box, within: Callable[[Array], Array]) -> Array:
        """Move rows most of the way into a box that is far from them, by the variances alone.

        A limit is news about an error, and correlations would spread that too. `within` takes the
        positions of some rows, and returns their bounded projection under the variances alone.
        """
        centre = self.diagonal.project(rows)
        limit = WILD * self.deviations
        is_far = ((centre < box.lower - limit) | (centre > box.upper + limit)).any(axis=1)
        far_rows = np.flatnonzero(is_far)
        if not len(far_rows):
            return rows
        shifts = np.nan_to_num(centre[far_rows] - within(far_rows))
        rows = rows.copy()
        rows[far_rows] -= self.diagonal.project(_excess(shifts, limit))
        return rows

    def _adjustments(self, rows: Array) -> Array:
        """Return y − M_D y for each row, with 0 where there is no forecast."""
        adjustments = rows - self.diagonal.project(rows)
        if has_gaps(rows):
            np.nan_to_num(adjustments, copy=False)
        return adjustments

    def _clipped(self, rows: Array, adjustments: Array) -> Array:
        """Take out of the rows what their adjustments have beyond the limit."""
        rounding = np.where(self.deviations > 0, ROUNDING * self.deviations, np.inf)
        if self._fixed_limit is None:
            limit = np.maximum(WILD * self._usual, self._largest) + rounding
        else:
            limit = self._fixed_limit + rounding
        beyond = _rows_beyond(adjustments, limit)
        if not len(beyond):
            return rows

        adjustments = adjustments[beyond]
        was_adjusted = self._usual > rounding
        if self._fixed_limit is None and was_adjusted.any():
            size_of_row = typical_size(adjustments[:, was_adjusted] / self._usual[was_adjusted])
            limit = np.maximum(limit, WILD * self._usual * size_of_row)
        excess = _excess(adjustments, limit)
        excess[np.isnan(rows[beyond])] = np.nan
        rows = rows.copy()
        rows[beyond] -= self._adjustments(excess)
        return rows

    def _tamed(self, rows: Array, limit: Array) -> Guarded:
        """Take each row's disagreement out of the forecasts that are to blame for it, in place."""
        constraints = self.diagonal.constraints
        solver = self.diagonal
        variances = self.deviations**2
        has_erred = self.deviations > 0
        if not has_erred.all():  # A series that never erred can have a wild forecast too.
            variances = np.where(has_erred, variances, variances[has_erred].min())
            solver = Solver(constraints, DiagonalMatrix(variances))
        limit = np.maximum(limit, WILD * np.sqrt(variances))

        known_by_row = ~np.isnan(rows)
        undecided = np.zeros(len(limit), dtype=bool)
        for group in equal_rows(known_by_row):
            known = known_by_row[group[0]]
            suspects = Suspects(solver.projection_for(known), variances, known)
            for row in group:
                # Without the part that adds up, small nodes lose no digits to large forecasts.
                values = np.nan_to_num(rows[row])
                gaps = values - constraints.sum_up(values[:, None])[:, 0]
                blame = suspects.blame(gaps, limit, has_erred)
                rows[row] -= blame.excess
                undecided |= blame.undecided
        return Guarded(rows, undecided)


def _rows_beyond(values: Array, limit: Array) -> Array:
    """Return the positions of the rows in which some value is larger in size than its limit."""
    return np.flatnonzero((np.abs(values) > limit).any(axis=1))


def _excess(values: Array, limit: Array) -> Array:
    """Return the part of each value that lies beyond ±limit."""
    return values - np.clip(values, -limit, limit)

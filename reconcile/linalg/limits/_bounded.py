"""MinT within bounds: pivoting first, then OSQP, and a reason where there is no answer."""

from functools import cached_property

import numpy as np

from reconcile.linalg._arrays import Array, chunks, equal_rows, sparse_diagonal
from reconcile.linalg._solver import Solver, has_gaps
from reconcile.linalg.limits._active_set import Box, active_set, by_working_set
from reconcile.linalg.limits._pins import Pins
from reconcile.linalg.limits._programmes import conflicting_nodes, quadratic_programme
from reconcile.linalg.routes._choice import definite_projection, gap_projection
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.sums._constraints import Constraints

SMALLEST_WORKING_SET = 300  # Nodes.
_ACCEPTED = 1e-9
_PROXIMAL_STEPS = 200
_LARGE = 100.0
_SETTLED, _NOISE = 1e-13, 1e-7
_STEPS_IF_SINGULAR = 15


class Unsolved(Exception):
    """A row has no answer. `nodes` are in conflict; without any, the solvers gave up."""

    def __init__(self, row: int, nodes: Array) -> None:
        self.row, self.nodes = row, nodes


def within_bounds(solver: Solver, rows: Array, box: Box) -> Array:
    """Reconcile rows within their bounds. Only rows that break one cost more than a projection."""
    if (crossed := box.lower > box.upper).any():
        row = int(np.argmax(crossed.any(axis=1)))
        raise Unsolved(row, np.flatnonzero(crossed[row]))
    if has_gaps(rows):  # With no forecast at all, the fixed values are all there is.
        rows = np.where(
            np.isnan(rows).all(axis=1, keepdims=True) & (box.lower == box.upper), box.lower, rows
        )
    result = solver.project(rows)
    # A node left NaN may hide a broken bound, as when two quarters exceed their year.
    hidden = np.isnan(result) & (np.isfinite(box.lower) | np.isfinite(box.upper))
    broken = np.flatnonzero(((result < box.lower) | (result > box.upper) | hidden).any(axis=1))
    known = ~np.isnan(rows[broken])
    for group in equal_rows(known):
        mask, positions = known[group[0]], broken[group]
        if not mask.any():
            continue
        mover = (
            _Mover(solver.projection)
            if mask.all()
            else _gap_mover(solver, mask, box.at(positions).transposed())
        )
        for part in chunks(len(positions), 4 * rows.shape[1], least=32):
            at = positions[part]
            limits = box.at(at).transposed()
            moved = mover.solve(rows[at].T.copy(), result[at].T.copy(), limits, at)
            is_open, is_fixed = np.isnan(result[at]).T, limits.lower == limits.upper
            if (is_open & is_fixed).any():
                is_open = ~solver.constraints.determined(~is_open | is_fixed)
            result[at] = np.where(is_open, np.nan, moved).T
    return result


class _Mover:
    """Moves reconciled columns into their boxes."""

    def __init__(self, projection: Projection, ignored: Array | None = None) -> None:
        self._ignored = np.zeros(0, dtype=np.intp) if ignored is None else np.flatnonzero(ignored)
        self._projection, self._constraints = projection, projection.constraints
        self._pins = Pins(projection)
        # A singular W may allow no move that reaches the box, which is not worth many steps.
        self._steps = None if projection.covariance.is_definite() else _STEPS_IF_SINGULAR

    @cached_property
    def _definite(self) -> Projection:
        return definite_projection(self._projection)

    def solve(self, base: Array, centre: Array, box: Box, rows: Array) -> Array:
        needed = _without_implied(self._constraints, box)
        if len(self._ignored):
            needed, centre = Box(needed.lower.copy(), needed.upper.copy()), np.nan_to_num(centre)
            needed.lower[self._ignored], needed.upper[self._ignored] = -np.inf, np.inf
        is_worth_it = len(centre) > SMALLEST_WORKING_SET and self._steps is None
        found = by_working_set(self._projection, centre, needed) if is_worth_it else None
        values, _, settled = found or active_set(self._pins, centre, needed, steps=self._steps)
        left = np.flatnonzero(~settled)
        if len(left) and self._definite is not self._projection:
            again = active_set(Pins(self._definite), centre[:, left], needed.at((..., left)))
            values[:, left], left = again.values, left[~again.settled]
        for column in left:
            values[:, column] = self._alone(
                centre[:, column], needed.at((..., column)), rows[column]
            )
        # Rounding error goes into the sums, so that bounds and fixed nodes hold exactly.
        summed = self._constraints.sum_up(np.clip(values, *box))
        values = np.clip(summed, *box)
        # Beside forecasts far larger than their bounds, a real conflict can pass for rounding.
        for column in np.flatnonzero(
            (np.abs(values - summed) > _ACCEPTED * np.abs(values)).any(axis=0)
        ):
            if len(conflict := conflicting_nodes(self._constraints, needed.at((..., column)))):
                raise Unsolved(rows[column], conflict)
        return values

    def _alone(self, centre: Array, box: Box, row: int) -> Array:
        if len(conflict := conflicting_nodes(self._constraints, box)):
            raise Unsolved(row, conflict)
        solved = quadratic_programme(self._definite, centre, box)
        if solved is None:
            raise Unsolved(row, conflict)
        values, multipliers = solved
        as_column = box.at((..., None))
        polished = active_set(
            Pins(self._definite), centre[:, None], as_column, multipliers[:, None]
        )
        if polished.settled[0]:
            return polished.values[:, 0]
        summed = self._constraints.sum_up(np.clip(values, *box)[:, None])[:, 0]
        if np.abs(np.clip(summed, *box) - summed).max() > _ACCEPTED * np.abs(summed).max():
            raise Unsolved(row, conflict)
        return summed


def _gap_mover(solver: Solver, known: Array, box: Box) -> _Mover:
    """Nodes that are not determined matter only if a known node or a bound ties them to others."""
    sums = solver.constraints
    left = sums.restrict(known)
    lower, upper = _without_implied(sums, box)
    ties = known | (np.isfinite(lower) | np.isfinite(upper)).any(axis=1)
    ties[sums.bottom] = False
    open_bottom = (~left.determined[sums.bottom]).astype(float)
    if open_bottom.any() and (abs(sums.summing) @ open_bottom)[ties].any():
        return _OpenMover(solver, known)
    return _Mover(gap_projection(sums, solver.covariance, left), ~left.determined)


class _OpenMover(_Mover):
    """The same where the forecasts leave nodes open, by the proximal point method.

    Just enough of those get a large variance, and their last solution as a forecast, until it stops
    changing. They are in no constraint among the forecasts, so that variance costs no precision.
    """

    def __init__(self, solver: Solver, known: Array) -> None:
        sums, self._chosen = solver.constraints, solver.constraints.completion(known)
        left = sums.restrict(known | self._chosen)
        covariance = solver.covariance.scaled(known.astype(float))
        nodes, reach = np.flatnonzero(left.known)[left.constraints.bottom], left.extension.power(2)
        # Large beside the variances of the nodes that each one moves.
        nearby = sparse_diagonal(reach @ covariance.diagonal()[nodes]) @ (reach > 0)
        large = np.zeros(len(known))
        large[nodes] = _LARGE * nearby.max(axis=0).toarray().ravel()
        large[large == 0] = covariance.diagonal().max() or 1.0
        super().__init__(gap_projection(sums, covariance.plus_diagonal(large * self._chosen), left))

    def solve(self, base: Array, centre: Array, box: Box, rows: Array) -> Array:
        base[self._chosen] = np.clip(0.0, *box.at(self._chosen))
        last_change, done = np.inf, np.zeros(centre.shape[1], dtype=bool)
        for _ in range(_PROXIMAL_STEPS):
            values = super().solve(base, self._projection.apply(base), box, rows)
            change = np.abs(values - base)[self._chosen].max(axis=0)
            size = np.maximum(np.abs(values).max(axis=0), np.nanmax(np.abs(base), axis=0))
            # At the floor of rounding error, changes stop shrinking.
            done |= change <= size * np.where(change < last_change, _SETTLED, _NOISE)
            if done.all():
                return values
            base[self._chosen], last_change = values[self._chosen], change
        raise Unsolved(rows[np.argmax(change)], rows[:0])


def _without_implied(constraints: Constraints, box: Box) -> Box:
    """Drop the bounds on upper nodes that those on the bottom ones already ensure."""
    if not constraints.is_nonnegative:
        return box
    sides = []
    for sign, side in ((1.0, box.lower), (-1.0, box.upper)):
        finite = np.isfinite(side)
        if finite[constraints.upper].any():
            implied = sign * constraints.sum_up(np.where(finite, side, 0.0)) >= sign * side
            implied &= constraints.sum_up(1.0 - finite) == 0
            implied[constraints.bottom] = False
            side = np.where(implied, -sign * np.inf, side)
        sides.append(side)
    return Box(*sides)

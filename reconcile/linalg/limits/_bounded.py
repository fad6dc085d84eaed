"""MinT within bounds: pivoting first, then OSQP, and a reason where there is no answer."""

from functools import cached_property

import numpy as np

from reconcile.linalg._arrays import (
    ROUNDING,
    Array,
    Box,
    chunks,
    equal_rows,
    has_gaps,
    sparse_diagonal,
)
from reconcile.linalg._constraints import Constraints, Restriction
from reconcile.linalg._solver import Solver
from reconcile.linalg.limits._active_set import Outcome, Pins, active_set, by_working_set
from reconcile.linalg.limits._programmes import conflicting_nodes, quadratic_programme
from reconcile.linalg.routes._choice import definite_projection, gap_projection
from reconcile.linalg.routes._projection import Projection

SMALLEST_WORKING_SET = 300  # Nodes. With fewer, a search among all of them is as quick.
_FEWEST_ROWS_AT_ONCE = 32  # Rows that are solved together share the work on their pins.
# A singular W may allow no move that reaches the box, which is not worth many steps.
_STEPS_IF_SINGULAR = 15

# The proximal point method. A larger variance needs fewer steps, but makes each of them harder.
_OPEN_VARIANCE_FACTOR = 100.0
_PROXIMAL_STEPS = 200
# It ends at a change below this share of a row's largest value,
_SETTLED = 1e-13
_NOISE = 1e-7  # or below this share once changes stop shrinking, since they are then rounding.


class Unsolved(Exception):
    """A row has no answer. The caller turns this into an error that names the series.

    `row` is its position, and `nodes` has the positions of the bounds in conflict. If that is
    empty, the solvers gave up.
    """

    def __init__(self, row: int, nodes: Array) -> None:
        self.row = row
        self.nodes = nodes


def within_bounds(solver: Solver, rows: Array, box: Box) -> Array:
    """Reconcile (rows, nodes) forecasts within bounds of the same shape, or raise `Unsolved`.

    Only the rows that break a bound cost more than a projection.
    """
    _require_ordered(box)
    if has_gaps(rows):  # In a row with no forecast at all, the fixed values are all there is.
        is_empty = np.isnan(rows).all(axis=1, keepdims=True)
        rows = np.where(is_empty & (box.lower == box.upper), box.lower, rows)
    result = solver.project(rows)

    broken = _rows_out_of_bounds(result, box)
    known_in_broken = ~np.isnan(rows[broken])
    for group in equal_rows(known_in_broken):
        known = known_in_broken[group[0]]
        if not known.any():
            continue
        positions = broken[group]
        mover = _mover_for(solver, known, box, positions)
        # The search holds several arrays of a chunk's size.
        for chunk in chunks(len(positions), 4 * rows.shape[1], least=_FEWEST_ROWS_AT_ONCE):
            chosen = positions[chunk]
            bounds = box.at(chosen).transposed()
            moved = mover.move(rows[chosen].T.copy(), result[chosen].T.copy(), bounds, chosen)
            moved[_still_open(solver.constraints, np.isnan(result[chosen]).T, bounds)] = np.nan
            result[chosen] = moved.T
    return result


def _require_ordered(box: Box) -> None:
    """Raise for the first row in which a lower bound is above its upper bound."""
    is_crossed = box.lower > box.upper
    if is_crossed.any():
        row = int(np.argmax(is_crossed.any(axis=1)))
        raise Unsolved(row, np.flatnonzero(is_crossed[row]))


def _rows_out_of_bounds(rows: Array, box: Box) -> Array:
    """Return the positions of the reconciled rows that break a bound, or that might."""
    # A node left NaN may hide a broken bound, as when two quarters exceed their year.
    is_suspect = np.isnan(rows) & (np.isfinite(box.lower) | np.isfinite(box.upper))
    return np.flatnonzero(((rows < box.lower) | (rows > box.upper) | is_suspect).any(axis=1))


def _still_open(constraints: Constraints, is_open: Array, box: Box) -> Array:
    """Unmark, in a (nodes, k) mask of undetermined nodes, those that fixed values determine."""
    is_fixed = box.lower == box.upper
    if not (is_open & is_fixed).any():
        return is_open
    return ~constraints.determined(~is_open | is_fixed)


def _mover_for(solver: Solver, known: Array, box: Box, positions: Array) -> "_Mover":
    """Return the mover for the rows at `positions`, which have forecasts of the `known` nodes.

    Nodes that are not determined matter only if they are in a sum that is known or has a bound.
    """
    if known.all():
        return _Mover(solver.projection)
    constraints = solver.constraints
    restriction = constraints.restrict(known)
    lower, upper = _without_implied(constraints, box.at(positions).transposed())
    is_binding_sum = known | (np.isfinite(lower) | np.isfinite(upper)).any(axis=1)
    is_binding_sum[constraints.bottom] = False
    is_open_leaf = ~restriction.determined[constraints.bottom]
    if is_open_leaf.any():
        has_open_leaf = abs(constraints.summing) @ is_open_leaf.astype(float) > 0
        if (has_open_leaf & is_binding_sum).any():
            return _OpenMover(solver, known)
    projection = gap_projection(constraints, solver.covariance, restriction)
    return _Mover(projection, is_ignored=~restriction.determined)


class _Mover:
    """Moves reconciled columns into their boxes. Nodes in the mask `is_ignored` take no part."""

    def __init__(self, projection: Projection, is_ignored: Array | None = None) -> None:
        self._projection = projection
        self._constraints = projection.constraints
        self._pins = Pins(projection)
        self._is_definite = projection.covariance.is_definite()
        self._ignored = np.zeros(0, dtype=np.intp)
        if is_ignored is not None:
            self._ignored = np.flatnonzero(is_ignored)

    @cached_property
    def _definite_projection(self) -> Projection:
        return definite_projection(self._projection)

    def move(self, base: Array, centre: Array, box: Box, rows: Array) -> Array:
        """Return the nearest columns that add up and lie in the box, as a new array.

        `base` holds the forecasts, and `centre` their projection without bounds. They and the box
        have shape (nodes, k). `rows` has each column's row in the caller's table, for errors.
        """
        needed = _without_implied(self._constraints, box)
        if len(self._ignored):
            centre = np.nan_to_num(centre)
            needed = Box(needed.lower.copy(), needed.upper.copy())
            needed.lower[self._ignored] = -np.inf
            needed.upper[self._ignored] = np.inf

        values, _, is_settled = self._by_pivoting(centre, needed)
        unsettled = np.flatnonzero(~is_settled)
        if len(unsettled) and self._definite_projection is not self._projection:
            pins = Pins(self._definite_projection)
            retried = active_set(pins, centre[:, unsettled], needed.at((..., unsettled)))
            values[:, unsettled] = retried.values
            unsettled = unsettled[~retried.settled]
        for column in unsettled:
            bounds = needed.at((..., column))
            values[:, column] = self._by_programme(centre[:, column], bounds, rows[column])

        # Rounding error goes into the sums, so that bounds and fixed nodes hold exactly.
        summed = self._constraints.sum_up(np.clip(values, *box))
        values = np.clip(summed, *box)
        # Beside forecasts far larger than their bounds, a real conflict can pass for rounding.
        is_doubtful = (np.abs(values - summed) > ROUNDING * np.abs(values)).any(axis=0)
        for column in np.flatnonzero(is_doubtful):
            self._require_feasible(needed.at((..., column)), rows[column])
        return values

    def _by_pivoting(self, centre: Array, box: Box) -> Outcome:
        if not self._is_definite:
            return active_set(self._pins, centre, box, steps=_STEPS_IF_SINGULAR)
        if len(centre) > SMALLEST_WORKING_SET:
            outcome = by_working_set(self._projection, centre, box)
            if outcome is not None:
                return outcome
        return active_set(self._pins, centre, box)

    def _by_programme(self, centre: Array, box: Box, row: int) -> Array:
        """Solve one column, of shape (nodes,), by OSQP. Pivoting then polishes it, if it can."""
        self._require_feasible(box, row)
        solved = quadratic_programme(self._definite_projection, centre, box)
        if solved is None:
            raise _given_up(row)
        values, multipliers = solved

        pins = Pins(self._definite_projection)
        polished = active_set(pins, centre[:, None], box.at((..., None)), multipliers[:, None])
        if polished.settled[0]:
            return polished.values[:, 0]
        summed = self._constraints.sum_up(np.clip(values, *box)[:, None])[:, 0]
        if np.abs(np.clip(summed, *box) - summed).max() > ROUNDING * np.abs(summed).max():
            raise _given_up(row)
        return summed

    def _require_feasible(self, box: Box, row: int) -> None:
        conflict = conflicting_nodes(self._constraints, box)
        if len(conflict):
            raise Unsolved(row, conflict)


class _OpenMover(_Mover):
    """A mover for forecasts that leave some nodes open, by the proximal point method.

    Just enough of those nodes get a large variance, and their last solution as a forecast, until
    that stops changing. They are in no constraint among the forecasts, so their variance costs no
    precision.
    """

    def __init__(self, solver: Solver, known: Array) -> None:
        constraints = solver.constraints
        self._is_guessed = constraints.completion(known)
        restriction = constraints.restrict(known | self._is_guessed)
        covariance = solver.covariance.scaled(known.astype(float))
        large = _large_variances(restriction, covariance.diagonal())
        covariance = covariance.plus_diagonal(large * self._is_guessed)
        super().__init__(gap_projection(constraints, covariance, restriction))

    def move(self, base: Array, centre: Array, box: Box, rows: Array) -> Array:
        is_guessed = self._is_guessed
        base[is_guessed] = np.clip(0.0, *box.at(is_guessed))
        last_change = np.inf
        is_done = np.zeros(centre.shape[1], dtype=bool)
        for _ in range(_PROXIMAL_STEPS):
            values = super().move(base, self._projection.apply(base), box, rows)
            change = np.abs(values - base)[is_guessed].max(axis=0)
            size = np.maximum(np.abs(values).max(axis=0), np.nanmax(np.abs(base), axis=0))
            is_done |= change <= size * np.where(change < last_change, _SETTLED, _NOISE)
            if is_done.all():
                return values
            base[is_guessed] = values[is_guessed]
            last_change = change
        raise _given_up(rows[np.argmax(change)])


def _given_up(row: int) -> Unsolved:
    return Unsolved(row, np.zeros(0, dtype=np.intp))


def _large_variances(restriction: Restriction, variances: Array) -> Array:
    """Return for each node a variance that is large beside those of the nodes that it moves."""
    bottom = np.flatnonzero(restriction.known)[restriction.constraints.bottom]
    squared_weights = restriction.extension.power(2)
    implied_variances = squared_weights @ variances[bottom]
    of_moved_nodes = sparse_diagonal(implied_variances) @ (squared_weights > 0)
    large = np.zeros(len(variances))
    large[bottom] = _OPEN_VARIANCE_FACTOR * of_moved_nodes.max(axis=0).toarray().ravel()
    large[large == 0] = variances.max() or 1.0
    return large


def _without_implied(constraints: Constraints, box: Box) -> Box:
    """Drop the (nodes, k) bounds on upper nodes that those on the bottom nodes already ensure."""
    if not constraints.is_nonnegative:
        return box
    return Box(
        _side_without_implied(constraints, box.lower, sign=1.0),
        _side_without_implied(constraints, box.upper, sign=-1.0),
    )


def _side_without_implied(constraints: Constraints, bounds: Array, sign: float) -> Array:
    """Do that for one side. `sign` is 1 for lower bounds, and −1 for upper ones."""
    is_finite = np.isfinite(bounds)
    if not is_finite[constraints.upper].any():
        return bounds
    is_implied = sign * constraints.sum_up(np.where(is_finite, bounds, 0.0)) >= sign * bounds
    is_implied &= constraints.sum_up(1.0 - is_finite) == 0  # Every leaf must have a bound.
    is_implied[constraints.bottom] = False
    return np.where(is_implied, -sign * np.inf, bounds)

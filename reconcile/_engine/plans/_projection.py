"""Solves a `Programme` that can be met, by Newton's method on its dual.

Each row has a force. A variable is its centre plus its weight times the forces on it, clipped to
its bounds. The forces are right when each row is met, and only rows at a limit have one.

A general solver would stop at a tolerance for the whole problem. This meets a small series as
exactly as a large one, and leaves a variable that no force reaches exactly as it was.

Forecasts of zero move only as far as the others cannot meet the plan.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reconcile._engine.plans._programme import CRUMB, Branches, Programme, least_misses
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import ROUNDING, Array, Mask, reciprocal

_MOST_STEPS = 500
_EXACT = 1e-15
# Rows may repeat each other, or have every variable at a bound. Damping keeps such steps finite.
_FIRST_DAMPING = 1e-6
_LEAST_DAMPING = 1e-14
_DAMPING_FALL = 100

_MOST_HALVINGS = 70
_BISECTIONS = 30
_SUFFICIENT_GAIN = 0.1  # The share of the gain that its slope promises, which a step must bring.

# How much more easily the other variables move. Each round cuts the error by about this factor.
_EASE = 1e3
_MOST_ROUNDS = 30
_SETTLED = 10 * CRUMB


def project(programme: Programme) -> Array:
    """Return the values of the variables."""
    programme = programme.with_parts_of_zero_held()
    values = programme.start
    is_free = programme.least < programme.most
    has_free = abs(programme.matrix) @ is_free > 0
    if has_free.any():
        values[is_free] = _Dual(programme.take(has_free, is_free)).solve()
    return values


class Trial(NamedTuple):
    """What a step would do.

    Attributes
    ----------
    change : array of shape (rows,)
        That of the forces.
    unclipped : array of shape (variables,)
    promised, gain : arrays of shape (branches,)
        The rise of the dual by its slope at the start, and in truth.
    slope : array of shape (branches,)
        The dual's slope at the end of the step.
    """

    change: Array
    unclipped: Array
    promised: Array
    gain: Array
    slope: Array


class _Dual:
    """The forces on a programme's rows, and the unclipped values that they give.

    Each branch has its own damping and length of step, so that a hard one holds up no other.
    """

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        self._branches = programme.branches
        self._transposed = programme.matrix.T
        self._magnitudes = abs(programme.matrix)
        self._former_sizes = self._magnitudes @ np.abs(programme.centres)
        self._compliance = programme.matrix.power(2) @ programme.weights
        self._is_limit = programme.lower < programme.upper
        self._forces = np.zeros(len(programme.lower))
        self._unclipped = programme.centres.copy()
        self._damping = np.full(self._branches.n_branches, _FIRST_DAMPING)

    def solve(self) -> Array:
        branches = self._branches
        is_done = np.zeros(branches.n_branches, dtype=bool)
        earlier_error = np.full(branches.n_branches, np.inf)
        for _ in range(_MOST_STEPS):
            values = self._clipped(self._unclipped)
            gaps = self._gaps(values)
            error, is_near = self._error(gaps, values)
            has_stalled = (error > earlier_error / 2) & (self._damping <= _LEAST_DAMPING)
            is_done |= (error <= _EXACT) | (has_stalled & is_near)
            if is_done.all():
                break
            earlier_error = error
            self._step(np.where(is_done[branches.of_row], 0.0, gaps), values, is_done)
        if not is_near.all():
            raise ConvergenceError(
                "The plan could not be met exactly. Its cells nearly contradict each other, or "
                "differ vastly from the forecasts. Check their units, or drop some.",
                kind="plan",
            )
        return self._without_crumbs(values)

    def _clipped(self, values: Array) -> Array:
        return np.clip(values, self._programme.least, self._programme.most)

    def _gaps(self, values: Array) -> Array:
        """Return how far each row's sum must rise. A row with a force belongs at that limit."""
        programme = self._programme
        sums = programme.matrix @ values
        targets = np.clip(sums, programme.lower, programme.upper)
        targets = np.where(self._forces > 0, programme.lower, targets)
        targets = np.where(self._forces < 0, programme.upper, targets)
        return targets - sums

    def _error(self, gaps: Array, values: Array) -> tuple[Array, Mask]:
        """Return each branch's largest gap as a share of its row, and whether that would do."""
        programme = self._programme
        branches = self._branches
        # A row that is planned as zero has only its forecasts for a size.
        sizes = np.where(programme.sizes > 0, programme.sizes, self._former_sizes)
        sizes = np.maximum(sizes, self._magnitudes @ np.abs(values))
        allowed = ROUNDING * sizes + CRUMB * branches.largest_of_rows(sizes)[branches.of_row]
        is_near = branches.sum_rows(np.abs(gaps) > allowed) == 0
        return branches.largest_of_rows(np.abs(gaps) * reciprocal(sizes)), is_near

    def _step(self, gaps: Array, values: Array, is_done: Mask) -> None:
        """Move along Newton's direction, as far as each branch gains by it."""
        signs = np.sign(np.where(self._forces == 0, gaps, self._forces))
        direction = self._direction(gaps, signs, ~is_done[self._branches.of_row])
        trial = partial(self._trial, gaps, values, signs, direction)
        lengths = step_lengths(trial, self._branches.n_branches)
        step = trial(lengths)
        self._forces += step.change
        self._unclipped = step.unclipped
        damping = np.where(lengths == 1, self._damping / _DAMPING_FALL, self._damping / lengths)
        self._damping = np.clip(damping, _LEAST_DAMPING, 1.0)

    def _trial(
        self, gaps: Array, values: Array, signs: Array, direction: Array, lengths: Array
    ) -> Trial:
        """Try a step, whose `lengths` have shape (branches,)."""
        programme = self._programme
        branches = self._branches
        change = lengths[branches.of_row] * direction
        # A limit can only push one way, so its force stops at zero.
        has_stopped = self._is_limit & (signs * (self._forces + change) < 0)
        change[has_stopped] = -self._forces[has_stopped]
        unclipped = self._unclipped + programme.weights * (self._transposed @ change)
        new_values = self._clipped(unclipped)
        moves = new_values - values
        # The difference of two values of the dual would lose a small series in a large one.
        losses = moves * (moves / 2 + unclipped - new_values) / programme.weights
        promised = branches.sum_rows(gaps * change)
        gain = promised - branches.sum_variables(losses)
        slope = branches.sum_rows((gaps - programme.matrix @ moves) * direction * ~has_stopped)
        return Trial(change, unclipped, promised, gain, slope)

    def _direction(self, gaps: Array, signs: Array, is_open: Mask) -> Array:
        """Return the change of forces that closes the gaps, if no variable meets a bound."""
        is_released = self._is_limit & (signs * (self._forces + gaps / self._compliance) <= 0)
        direction = np.where(is_open & is_released, -self._forces, 0.0)
        is_used = is_open & ~is_released
        while is_used.any():
            direction[is_used] = self._newton(np.flatnonzero(is_used), gaps)
            # The other rows must not count on a pull that a limit cannot give.
            would_pull = is_used & self._is_limit & (self._forces == 0) & (signs * direction < 0)
            if not would_pull.any():
                break
            direction[would_pull] = 0.0
            is_used &= ~would_pull
        return direction

    def _newton(self, rows: Array, gaps: Array) -> Array:
        """Solve the damped Newton equations of some rows."""
        programme = self._programme
        is_inside = self._clipped(self._unclipped) == self._unclipped
        scales = 1 / np.sqrt(self._compliance[rows])
        roots = sparse.diags_array(np.sqrt(programme.weights * is_inside))
        scaled = sparse.diags_array(scales) @ programme.matrix[rows] @ roots
        damping = sparse.diags_array(self._damping[self._branches.of_row[rows]])
        hessian = sparse.csc_array(scaled @ scaled.T + damping)
        factors = splu(
            hessian, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        return scales * factors.solve(scales * gaps[rows])

    def _without_crumbs(self, values: Array) -> Array:
        """Undo moves that are only rounding, and finish those that end at zero."""
        start = self._programme.start
        crumb = CRUMB * np.abs(start)
        values = np.where(np.abs(values - start) <= crumb, start, values)
        return self._clipped(np.where(np.abs(values) <= crumb, 0.0, values))


def step_lengths(trial: Callable[[Array], Trial], n_branches: int) -> Array:
    """Return 1 where a whole step gains enough, and elsewhere the length that gains most.

    The dual is quadratic between its kinks.
    """
    lengths = np.ones(n_branches)
    for _ in range(_MOST_HALVINGS):
        step = trial(lengths)
        is_too_long = (step.gain < _SUFFICIENT_GAIN * step.promised) | (step.promised < 0)
        if not is_too_long.any():
            break
        lengths[is_too_long] /= 2
    if (lengths == 1).all():
        return lengths

    # Halving tends to stop short of a kink, so the next step would run into the same one.
    short = np.zeros(n_branches)
    long = 2 * lengths
    for _ in range(_BISECTIONS):
        middle = (short + long) / 2
        is_rising = trial(middle).slope > 0
        short = np.where(is_rising, middle, short)
        long = np.where(is_rising, long, middle)
    return np.where((lengths < 1) & (trial(long).gain >= step.gain), long, lengths)


def with_zeros_settled(programme: Programme, is_zero: Mask) -> Programme:
    """Hold some variables at the least values that let the others meet the programme."""
    values = programme.start
    if not (is_zero & (programme.least < programme.most)).any():
        return programme
    branches = programme.branches
    is_short = _falls_short(programme.holding(is_zero, values), branches)
    if is_short.any():
        variables = is_short[branches.of_variable]
        part = programme.take(is_short[branches.of_row], variables)
        values[variables] = _least_values(part, is_zero[variables])
    return programme.holding(is_zero, values)


def _least_values(programme: Programme, is_zero: Mask) -> Array:
    """Minimise the objective of the zeros alone, while the other variables move for nothing.

    Those get a large weight, and in each round start from where the last one left them.
    """
    programme = least_misses(programme).forgiven_in(programme)
    branches = programme.branches
    total_weights = branches.sum_variables(programme.weights * is_zero)
    easy_weights = _EASE * np.where(total_weights > 0, total_weights, 1.0)
    weights = np.where(is_zero, programme.weights, easy_weights[branches.of_variable])
    values = programme.start
    for _ in range(_MOST_ROUNDS):
        earlier = values
        values = project(replace(programme, centres=earlier * ~is_zero, weights=weights))
        largest = branches.largest_of_rows(abs(programme.matrix) @ np.abs(values))
        crumbs = _SETTLED * largest[branches.of_variable]
        if (np.abs(values - earlier) <= crumbs).all():
            break
    # Drop the crumbs that the rounds leave, unless a much smaller row turns out to need them.
    clean = np.where(np.abs(values - programme.start) <= crumbs, programme.start, values)
    needs_crumbs = _falls_short(programme.holding(is_zero, clean), branches)
    return np.where(needs_crumbs[branches.of_variable], values, clean)


def _falls_short(programme: Programme, branches: Branches) -> Mask:
    """Mark the branches that cannot be met."""
    return branches.sum_rows(least_misses(programme).is_missed) > 0

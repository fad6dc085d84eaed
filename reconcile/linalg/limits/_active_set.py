"""The nearest forecasts within bounds, by block principal pivoting.

Each step pins the nodes that break a bound, and releases those whose multiplier has the wrong
sign, for all columns at once. A column is settled when it meets the optimality conditions.

`centre` is the reconciled forecasts without bounds. It, the box and the multipliers all have shape
(nodes, k).
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, reciprocal
from reconcile.linalg.limits._box import Box
from reconcile.linalg.limits._pins import Pins

MAX_STEPS = 300  # A column that needs more goes to OSQP.
_PATIENCE = 3  # Steps without fewer wrong nodes, after which we release before we pin more.
_STEPS_BEFORE_MURTY = 40  # Further such steps, after which we exchange one node at a time.

# These are shares of `rounding_sizes`.
BOUND_SLACK = 1e-13  # A bound that is broken by less than this holds.
_EXACT = 1e-15  # Pins this close to their bounds are at the precision of floats.
_ACCEPTED_IN_COLUMN = 1e-10  # The most by which a pin may miss, of the column's largest size,
_ACCEPTED_IN_NODE = 1e-6  # and of its own.

_LEAST_IMPROVEMENT = 0.5  # Refinement goes on for as long as it halves the miss.
_HUGE_SHIFT = 1e4  # A multiplier that would shift its node by this many sizes shows a conflict.
# Accuracies of iterative solves. The early steps only have to find which nodes to pin.
_ROUGH_ACCURACY = 1e-3
_FINE_ACCURACY = 1e-7

_AT_LOWER = 1
_AT_UPPER = -1
_FREE = 0


class Outcome(NamedTuple):
    """The result of a search. Only the columns in the mask `settled` can be used.

    `values` is centre + R @ multipliers, where R is the reconciled covariance. A multiplier is
    positive at a lower bound, negative at an upper one, and otherwise zero.
    """

    values: Array
    multipliers: Array
    settled: Array


def active_set(
    pins: Pins, centre: Array, box: Box, start: Array | None = None, *, steps: int | None = None
) -> Outcome:
    """Move columns that add up into their box, optionally from a guess at the multipliers."""
    outcome = Outcome(centre.copy(), np.zeros(centre.shape), np.zeros(centre.shape[1], dtype=bool))
    search = _Search(pins, centre, box, start)
    for _ in range(steps or MAX_STEPS):
        is_settled, is_stuck = search.exchange()
        settled = search.columns[is_settled]
        outcome.values[:, settled] = search.snapped_values(is_settled)
        outcome.multipliers[:, settled] = search.multipliers[:, is_settled]
        outcome.settled[settled] = True

        is_running = ~(is_settled | is_stuck)
        if not is_running.any():
            break
        search.keep(is_running)
        search.move_to_pins()
    return outcome


def rounding_sizes(centre: Array, box: Box, variances: Array) -> Array:
    """Return the size that each value's rounding error is a share of, with shape (nodes, k).

    That is the column's largest value, unless a node is so much smaller than others, in both
    value and deviation, that it takes no part of their errors.
    """
    magnitudes = np.maximum(np.abs(centre), np.abs(np.clip(centre, *box)))
    largest = magnitudes.max(axis=0)
    deviations = np.sqrt(variances)[:, None]
    by_deviation = deviations * (magnitudes * reciprocal(deviations)).max(axis=0)
    sizes = np.where(by_deviation > 0, np.minimum(by_deviation, largest), largest)
    return np.maximum(sizes, np.finfo(float).tiny, out=sizes)


class _Progress:
    """How each column's search is going. Every attribute has shape (k,).

    Attributes
    ----------
    has_changed : whether the last step found nodes to pin or release.
    fewest_wrong : the smallest number of such nodes in any step that found some.
    patience : counts down in each step that does not lower `fewest_wrong`, and is reset otherwise.
    is_careful : whether patience has ever run out.
    last_miss : how far the pins were from their bounds in the last step, if they did not change.
    """

    def __init__(self, n_nodes: int, n_columns: int) -> None:
        self.has_changed = np.ones(n_columns, dtype=bool)
        self.fewest_wrong = np.full(n_columns, n_nodes + 1)
        self.patience = np.full(n_columns, _PATIENCE)
        self.is_careful = np.zeros(n_columns, dtype=bool)
        self.last_miss = np.full(n_columns, np.inf)

    def record(self, n_wrong: Array, miss: Array) -> None:
        """Take note of a step."""
        self.has_changed = n_wrong > 0
        self.last_miss = np.where(self.has_changed, np.inf, miss)
        is_better = n_wrong < self.fewest_wrong
        self.patience = np.where(is_better, _PATIENCE, self.patience - self.has_changed)
        self.fewest_wrong = np.where(is_better & self.has_changed, n_wrong, self.fewest_wrong)
        self.is_careful |= self.patience < 0

    def is_early(self) -> bool:
        """Tell whether pins still change, and every column has been making progress."""
        is_smooth = self.patience.min() == _PATIENCE and not self.is_careful.any()
        return bool(self.has_changed.any() and is_smooth)

    def keep(self, mask: Array) -> None:
        self.has_changed = self.has_changed[mask]
        self.fewest_wrong = self.fewest_wrong[mask]
        self.patience = self.patience[mask]
        self.is_careful = self.is_careful[mask]
        self.last_miss = self.last_miss[mask]


class _Search:
    """The columns that are still being worked on.

    `columns` has their positions among the caller's, and `multipliers` their current multipliers.
    `_side` says where each node is pinned, with the sign that its multiplier should have.
    """

    def __init__(self, pins: Pins, centre: Array, box: Box, start: Array | None) -> None:
        n_nodes, n_columns = centre.shape
        self._pins = pins
        self._centre = centre
        self._box = box
        self._sizes = rounding_sizes(centre, box, pins.variances)
        self._is_fixed = box.lower == box.upper
        self._progress = _Progress(n_nodes, n_columns)
        self._has_failed = np.zeros(n_columns, dtype=bool)
        self.columns = np.arange(n_columns)
        if start is None:
            self.multipliers = np.zeros(centre.shape)
            self._values = centre
        else:
            self.multipliers = start.copy()
            self._values = centre + pins.projection.covariance_times(start)
        self._side = np.where(self._is_fixed, _AT_LOWER, np.sign(self.multipliers)).astype(np.int8)

    def keep(self, mask: Array) -> None:
        """Drop the columns outside `mask`."""
        if mask.all():
            return
        self.columns = self.columns[mask]
        self.multipliers = self.multipliers[:, mask]
        self._centre = self._centre[:, mask]
        self._values = self._values[:, mask]
        self._box = self._box.at((..., mask))
        self._sizes = self._sizes[:, mask]
        self._is_fixed = self._is_fixed[:, mask]
        self._side = self._side[:, mask]
        self._has_failed = self._has_failed[mask]
        self._progress.keep(mask)

    def snapped_values(self, mask: Array) -> Array:
        """Return the columns in `mask`, with the values that are at a bound set exactly to it."""
        values = self._values[:, mask]
        slack = BOUND_SLACK * self._sizes[:, mask]
        for side, bounds in ((_AT_LOWER, self._box.lower), (_AT_UPPER, self._box.upper)):
            bounds = bounds[:, mask]
            is_reached = (self._side[:, mask] == side) | (np.abs(values - bounds) <= slack)
            np.copyto(values, bounds, where=is_reached)
        return values

    def exchange(self) -> tuple[Array, Array]:
        """Pin the nodes that break a bound, and release the pins that pull the wrong way.

        Return a mask of the columns that are settled, and one of those that are stuck.
        """
        slack = BOUND_SLACK * self._sizes
        is_free = self._side == _FREE
        is_below = is_free & (self._values < self._box.lower - slack)
        is_above = is_free & (self._values > self._box.upper + slack)
        pulls_wrongly = self._side * self.multipliers * self._pins.variances[:, None] < -slack
        pulls_wrongly &= ~self._is_fixed
        is_wrong = is_below | is_above | pulls_wrongly

        is_settled, is_stuck = self._judge(is_wrong.sum(axis=0))
        self._avoid_cycles(is_wrong, pulls_wrongly)
        self._side[is_wrong & is_below] = _AT_LOWER
        self._side[is_wrong & is_above] = _AT_UPPER
        self._side[is_wrong & pulls_wrongly] = _FREE
        return is_settled, is_stuck

    def _judge(self, n_wrong: Array) -> tuple[Array, Array]:
        """Record a step. Return masks of the columns that are settled, and that are stuck."""
        misses = np.abs(self._moves_to_pins())
        relative_miss = (misses / self._sizes).max(axis=0)
        is_improving = relative_miss < _LEAST_IMPROVEMENT * self._progress.last_miss
        is_final = (n_wrong == 0) & ((relative_miss <= _EXACT) | ~is_improving)
        is_close = misses.max(axis=0) <= _ACCEPTED_IN_COLUMN * self._sizes.max(axis=0)
        is_settled = is_final & is_close & (relative_miss <= _ACCEPTED_IN_NODE)
        self._progress.record(n_wrong, relative_miss)
        return is_settled, (is_final | self._has_failed) & ~is_settled

    def _avoid_cycles(self, is_wrong: Array, pulls_wrongly: Array) -> None:
        """Unmark some of the wrong nodes, in columns that make no progress.

        Such a column first releases pins before it adds more. If that cycles too, it follows
        Murty's rule, which exchanges only the last wrong node, and cannot cycle.
        """
        progress = self._progress
        only_releases = progress.is_careful & pulls_wrongly.any(axis=0)
        is_wrong &= pulls_wrongly | ~only_releases
        follows_murty = (progress.patience < -_STEPS_BEFORE_MURTY) & progress.has_changed
        for column in np.flatnonzero(follows_murty):
            last_wrong = np.flatnonzero(is_wrong[:, column])[-1]
            is_wrong[:last_wrong, column] = False

    def move_to_pins(self) -> None:
        """Change the multipliers, so that each pinned node lands on its bound."""
        is_pinned = self._side != _FREE
        self._drop_released_multipliers(is_pinned)
        accuracy = _ROUGH_ACCURACY if self._progress.is_early() else _FINE_ACCURACY
        step = self._pins.multipliers(is_pinned, self._moves_to_pins(), accuracy)
        self._has_failed = np.isnan(step[0])
        step[:, self._has_failed] = 0.0
        self.multipliers += step
        self._values = self._values + self._pins.projection.covariance_times(step)

    def _drop_released_multipliers(self, is_pinned: Array) -> None:
        has_released = (~is_pinned & (self.multipliers != 0)).any(axis=0)
        if not has_released.any():
            return
        # Conflicting pins leave huge multipliers, whose rounding errors must not carry over.
        largest_shift = np.abs(self.multipliers * self._pins.variances[:, None]).max(axis=0)
        starts_afresh = has_released & (largest_shift > _HUGE_SHIFT * self._sizes.max(axis=0))
        self.multipliers *= is_pinned & ~starts_afresh
        self._values = self._centre + self._pins.projection.covariance_times(self.multipliers)

    def _moves_to_pins(self) -> Array:
        """Return each pinned node's bound minus its value, and 0 at the free nodes."""
        moves = np.where(self._side == _AT_LOWER, self._box.lower, self._box.upper) - self._values
        moves[self._side == _FREE] = 0.0
        return moves

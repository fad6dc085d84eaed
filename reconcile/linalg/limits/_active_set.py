"""The nearest forecasts within bounds, by block principal pivoting.

Each step pins the nodes that break a bound, and releases those whose multiplier has the wrong
sign, for all columns at once. A column is settled when it meets the optimality conditions.

With R the reconciled covariance, the nearest forecasts that meet pins p are centre + R μ, where μ
is zero off the pins and R[p, p] μ[p] moves them to their values. R is only ever multiplied by.

A tiny ridge lets pins repeat each other. Pins that conflict get huge multipliers, whose signs say
which to release. Refinement removes the ridge's bias.

`centre` is the reconciled forecasts without bounds. It, the box and the multipliers all have shape
(nodes, k).
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, Box, chunks, equal_rows, reciprocal, unit_columns
from reconcile.linalg._factors import Operator, conjugate_gradients
from reconcile.linalg.routes._projection import Projection, block_of

# A direct solve needs a column of R for each pin, and a dense factorisation among the pins.
LARGEST_DIRECT = 3000  # Pins. Beyond this, that factorisation is too slow.
_FEW_PINS = 100  # So few columns of R cost no more than one iterative solve.
_AFFORDABLE_ENTRIES = 30_000_000  # More columns are computed if they have at most these in all.
_MAX_ITER = 500  # A column that needs more goes to OSQP.
# Shares of each pin's variance. Conjugate gradients need the better conditioned system.
_DIRECT_RIDGE = 1e-12
_ITERATIVE_RIDGE = 1e-10
# A node that the sums fix has no reconciled variance. This share of its base variance still gives
# it a scale.
_BASE_VARIANCE_SHARE = 1e-2

MAX_STEPS = 300  # A column that needs more goes to OSQP.
_PATIENCE = 3  # Steps without fewer wrong nodes, after which we release before we pin more.
_STEPS_BEFORE_MURTY = 40  # Further such steps, after which we exchange one node at a time.
# These are shares of `_rounding_sizes`.
_BOUND_SLACK = 1e-13  # A bound that is broken by less than this holds.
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

_MOST_ROUNDS = 6  # If the set still grows after these, a search among all nodes is quicker.
# Nodes within this many deviations of a bound join at once. Each could otherwise cost a round.
_NEAR = 0.25


class NodeSubset:
    """What `Pins` needs of a projection, for the nodes at some positions alone."""

    def __init__(self, projection: Projection, nodes: Array) -> None:
        self.constraints = projection.constraints
        self.covariance_times = projection.covariance_among(nodes)
        self._variances = projection.base_variances()[nodes]

    def base_variances(self) -> Array:
        return self._variances

    def covariance_among(self, nodes: Array) -> Operator:
        return block_of(self.covariance_times, len(self._variances), nodes)


class Pins:
    """Solves for the multipliers μ.

    It keeps the block of R among the nodes that were ever pinned. So it must not be shared between
    threads, and each bounded solve makes a new one.

    Attributes
    ----------
    projection : Projection or NodeSubset
    variances : array of shape (nodes,)
        The base variances.
    """

    def __init__(self, projection: Projection | NodeSubset) -> None:
        self.projection = projection
        self.variances = projection.base_variances()
        self._cached_nodes = np.zeros(0, dtype=np.intp)
        self._cached_block = np.zeros((0, 0))

    def multipliers(self, pinned: Array, moves: Array, accuracy: float) -> Array:
        """Return the μ that moves the entries in the mask `pinned` by `moves`.

        All three have shape (nodes, k). A column for which no μ was found is NaN. `accuracy`
        applies where the solve is iterative.
        """
        nodes = np.flatnonzero(pinned.any(axis=1))
        new_nodes = np.setdiff1d(nodes, self._cached_nodes, assume_unique=True)
        if not self._is_worth_caching(len(new_nodes)):
            return self._solve_iteratively(nodes, pinned, moves, accuracy)

        self._cache(new_nodes)
        multipliers = np.zeros(moves.shape)
        pinned_by_column = np.ascontiguousarray(pinned[self._cached_nodes].T)
        for columns in equal_rows(pinned_by_column):
            in_cache = np.flatnonzero(pinned_by_column[columns[0]])
            if len(in_cache):
                entries = np.ix_(self._cached_nodes[in_cache], columns)
                multipliers[entries] = self._solve_directly(in_cache, moves[entries])
        return multipliers

    def _is_worth_caching(self, n_new: int) -> bool:
        n_pins = n_new + len(self._cached_nodes)
        if n_pins > LARGEST_DIRECT:
            return False
        n_entries = n_pins * self.projection.constraints.n_nodes
        return n_new <= _FEW_PINS or n_entries <= _AFFORDABLE_ENTRIES

    def _cache(self, new_nodes: Array) -> None:
        """Add rows and columns to the block of R."""
        if not len(new_nodes):
            return
        n_old = len(self._cached_nodes)
        n_nodes = len(self.variances)
        self._cached_nodes = np.concatenate([self._cached_nodes, new_nodes])
        self._cached_block = np.pad(self._cached_block, (0, len(new_nodes)))
        new_columns = self._cached_block[:, n_old:]
        for chunk in chunks(len(new_nodes), 8 * n_nodes):  # A product makes several temporaries.
            columns = self.projection.covariance_times(unit_columns(n_nodes, new_nodes[chunk]))
            new_columns[:, chunk] = columns[self._cached_nodes]
        self._cached_block[n_old:, :n_old] = new_columns[:n_old].T

    def _solve_directly(self, in_cache: Array, moves: Array) -> Array:
        """Solve for (pins, k) moves that share their pins, given by position in the cache."""
        block = self._cached_block[in_cache][:, in_cache]
        base_variances = self.variances[self._cached_nodes[in_cache]]
        sizes = np.maximum(block.diagonal(), 0.0) + _BASE_VARIANCE_SHARE * base_variances
        scale = reciprocal(np.sqrt(sizes))[:, None]
        block *= scale * scale.T
        block[np.diag_indices_from(block)] += _DIRECT_RIDGE
        return scale * np.linalg.solve(block, scale * moves)

    def _solve_iteratively(
        self, nodes: Array, pinned: Array, moves: Array, accuracy: float
    ) -> Array:
        """Solve by conjugate gradients, among the `nodes` that are pinned in any column."""
        is_pinned = pinned[nodes]
        preconditioner = is_pinned * reciprocal(self.variances[nodes])[:, None]
        ridge = _ITERATIVE_RIDGE * self.variances[nodes, None]
        covariance_times = self.projection.covariance_among(nodes)
        solution, converged = conjugate_gradients(
            lambda values: covariance_times(values) * is_pinned + ridge * values,
            lambda residual: preconditioner * residual,
            np.where(is_pinned, moves[nodes], 0.0),
            _MAX_ITER,
            accuracy,
        )
        multipliers = np.zeros(moves.shape)
        multipliers[nodes] = solution
        multipliers[:, ~converged] = np.nan
        return multipliers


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


def _rounding_sizes(centre: Array, box: Box, variances: Array) -> Array:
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
        self._sizes = _rounding_sizes(centre, box, pins.variances)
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
        slack = _BOUND_SLACK * self._sizes[:, mask]
        for side, bounds in ((_AT_LOWER, self._box.lower), (_AT_UPPER, self._box.upper)):
            bounds = bounds[:, mask]
            is_reached = (self._side[:, mask] == side) | (np.abs(values - bounds) <= slack)
            np.copyto(values, bounds, where=is_reached)
        return values

    def exchange(self) -> tuple[Array, Array]:
        """Pin the nodes that break a bound, and release the pins that pull the wrong way.

        Return a mask of the columns that are settled, and one of those that are stuck.
        """
        slack = _BOUND_SLACK * self._sizes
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


def by_working_set(projection: Projection, centre: Array, box: Box) -> Outcome | None:
    """Move (nodes, k) columns that add up into their box, or return None if that fails.

    In a large problem few nodes are near a bound, so search among those that break one. If others
    then do, add them and search again.
    """
    variances = projection.base_variances()
    slack = _BOUND_SLACK * _rounding_sizes(centre, box, variances)
    margin = _NEAR * np.sqrt(variances)[:, None]
    values = centre
    multipliers = np.zeros(centre.shape)
    is_working = np.zeros(len(centre), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        is_broken = ((values < box.lower - slack) | (values > box.upper + slack)).any(axis=1)
        if not (is_broken & ~is_working).any():
            return Outcome(values, multipliers, np.ones(centre.shape[1], dtype=bool))
        is_near = ((values < box.lower + margin) | (values > box.upper - margin)).any(axis=1)
        is_working |= is_broken | is_near

        nodes = np.flatnonzero(is_working)
        start = None
        if multipliers.any():
            start = multipliers[nodes]
        found = active_set(Pins(NodeSubset(projection, nodes)), centre[nodes], box.at(nodes), start)
        if not found.settled.all():
            return None
        multipliers[nodes] = found.multipliers
        values = centre + projection.covariance_times(multipliers)
        values[nodes] = found.values
    return None

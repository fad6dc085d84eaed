"""The nearest forecasts within bounds, by block principal pivoting.

Each step pins the nodes that break a bound and releases those whose multiplier has the wrong
sign, for all rows at once. A column is settled when it meets the optimality conditions.
"""

from typing import NamedTuple

import numpy as np

from reconcile.linalg._arrays import Array, reciprocal
from reconcile.linalg.limits._pins import Pins, Subset
from reconcile.linalg.routes._projection import Projection

MAX_STEPS = 300
_WORKING_SETS = 6
_NEAR = 0.25  # Standard deviations.
_PATIENCE = 3
_RELEASE_FIRST = 40
_ROUNDING = 1e-13  # Shares of the size of a node's rounding errors; see `_sizes`.
_EXACT = 1e-15
_ACCEPTED, _ACCEPTED_ALONE = 1e-10, 1e-6
_ROUGH, _FINE = 1e-3, 1e-7  # Early steps only have to find the set.


class Box(NamedTuple):
    """Bounds of the same shape as the values. Equal bounds fix a node."""

    lower: Array
    upper: Array

    def at(self, index: object) -> "Box":
        return Box(self.lower[index], self.upper[index])  # type: ignore[call-overload]

    def transposed(self) -> "Box":
        return Box(np.ascontiguousarray(self.lower.T), np.ascontiguousarray(self.upper.T))


class Outcome(NamedTuple):
    values: Array
    multipliers: Array
    settled: Array


def active_set(
    pins: Pins, centre: Array, box: Box, start: Array | None = None, *, steps: int | None = None
) -> Outcome:
    """Move columns that add up into their box, optionally from a guess at the multipliers."""
    count = centre.shape[1]
    outcome = Outcome(centre.copy(), np.zeros(centre.shape), np.zeros(count, dtype=bool))
    search = _Search(centre, box, start, pins.variances)
    if start is not None:
        search.values = centre + pins.projection.covariance_times(start)
    for _ in range(steps or MAX_STEPS):
        settled, stuck = search.pivot(pins.variances)
        done = search.columns[settled]
        outcome.values[:, done] = search.snapped(settled)
        outcome.multipliers[:, done] = search.multipliers[:, settled]
        outcome.settled[done] = True
        if (settled | stuck).all():
            break
        search.keep(~(settled | stuck))
        search.solve(pins)
    return outcome


def by_working_set(projection: Projection, centre: Array, box: Box) -> Outcome | None:
    """Search among the nodes that break a bound, and add any that then do. None if that fails."""
    slack = _ROUNDING * _sizes(centre, box, projection.base_variances())
    values, multipliers = centre, np.zeros(centre.shape)
    is_working = np.zeros(len(centre), dtype=bool)
    for _ in range(_WORKING_SETS):
        is_broken = ((values < box.lower - slack) | (values > box.upper + slack)).any(axis=1)
        if not (is_broken & ~is_working).any():
            return Outcome(values, multipliers, np.ones(centre.shape[1], dtype=bool))
        # Those that are near a bound would otherwise each cost one more round.
        margin = _NEAR * np.sqrt(projection.base_variances())[:, None]
        is_working |= ((values < box.lower + margin) | (values > box.upper - margin)).any(
            axis=1
        ) | is_broken
        nodes = np.flatnonzero(is_working)
        start = multipliers[nodes] if multipliers.any() else None
        found = active_set(Pins(Subset(projection, nodes)), centre[nodes], box.at(nodes), start)
        if not found.settled.all():
            return None
        multipliers[nodes] = found.multipliers
        values = centre + projection.covariance_times(multipliers)
        values[nodes] = found.values
    return None


def _sizes(centre: Array, box: Box, variances: Array) -> Array:
    """Return what each value's rounding errors are a share of.

    That is the column's largest value, unless a node is so much smaller than others, in both
    value and deviation, that it takes no part of their errors.
    """
    values = np.maximum(np.abs(centre), np.abs(np.clip(centre, *box)))
    deviations, largest = np.sqrt(variances)[:, None], values.max(axis=0)
    own = deviations * (values * reciprocal(deviations)).max(axis=0)
    return np.maximum(np.where(own > 0, np.minimum(own, largest), largest), np.finfo(float).tiny)


class _Search:
    """The columns still being worked on. `side` is 1 at a lower bound, −1 at an upper one."""

    def __init__(self, centre: Array, box: Box, start: Array | None, variances: Array) -> None:
        count = centre.shape[1]
        self.columns, self.centre, self.values = np.arange(count), centre, centre
        self.lower, self.upper = box
        self.multipliers = np.zeros(centre.shape) if start is None else start.copy()
        self.fixed = self.lower == self.upper
        self.side = np.where(self.fixed, 1, np.sign(self.multipliers)).astype(np.int8)
        self.size = _sizes(centre, box, variances)
        self.fewest, self.patience = np.full(count, len(centre) + 1), np.full(count, _PATIENCE)
        self.last_gap, self.changed = np.full(count, np.inf), np.ones(count, dtype=bool)
        self.failed, self.is_careful = np.zeros((2, count), dtype=bool)

    def keep(self, columns: Array) -> None:
        if not columns.all():
            vars(self).update({name: value[..., columns] for name, value in vars(self).items()})

    def snapped(self, columns: Array) -> Array:
        """Return some columns, with the values that are at a bound set exactly to it."""
        values, slack = self.values[:, columns], _ROUNDING * self.size[:, columns]
        for sign, side in ((1, self.lower[:, columns]), (-1, self.upper[:, columns])):
            reached = (self.side[:, columns] == sign) | (np.abs(values - side) <= slack)
            np.copyto(values, side, where=reached)
        return values

    def _gaps(self) -> Array:
        gaps = np.where(self.side > 0, self.lower, self.upper) - self.values
        gaps[self.side == 0] = 0.0
        return gaps

    def pivot(self, variances: Array) -> tuple[Array, Array]:
        """Exchange the nodes that are wrong. Return which columns are settled, and which stuck."""
        slack, free = _ROUNDING * self.size, self.side == 0
        below = free & (self.values < self.lower - slack)
        above = free & (self.values > self.upper + slack)
        pulled = (self.side * self.multipliers * variances[:, None] < -slack) & ~self.fixed
        wrong = below | above | pulled
        counts = wrong.sum(axis=0)
        gaps = np.abs(self._gaps())
        gap = (gaps / self.size).max(axis=0)
        # Refinement goes on for as long as it helps.
        final = (counts == 0) & ((gap <= _EXACT) | ~(gap < 0.5 * self.last_gap))
        is_close = gaps.max(axis=0) <= _ACCEPTED * self.size.max(axis=0)
        settled = final & is_close & (gap <= _ACCEPTED_ALONE)
        self.changed = counts > 0
        self.last_gap = np.where(self.changed, np.inf, gap)

        # Without progress, release before pinning more. If that cycles too, Murty's rule
        # exchanges one node at a time, which cannot.
        self.patience = np.where(counts < self.fewest, _PATIENCE, self.patience - self.changed)
        self.fewest = np.where(self.changed, np.minimum(counts, self.fewest), self.fewest)
        self.is_careful |= self.patience < 0
        wrong &= pulled | ~(self.is_careful & pulled.any(axis=0))
        for column in np.flatnonzero((self.patience < -_RELEASE_FIRST) & self.changed):
            wrong[: np.flatnonzero(wrong[:, column])[-1], column] = False
        self.side[wrong & below], self.side[wrong & above], self.side[wrong & pulled] = 1, -1, 0
        return settled, (final | self.failed) & ~settled

    def solve(self, pins: Pins) -> None:
        pinned = self.side != 0
        released = (~pinned & (self.multipliers != 0)).any(axis=0)
        if released.any():
            # Conflicting pins leave huge multipliers, whose rounding errors must not carry over.
            shifts = np.abs(self.multipliers * pins.variances[:, None]).max(axis=0)
            self.multipliers *= pinned & ~(released & (shifts > 1e4 * self.size.max(axis=0)))
            self.values = self.centre + pins.projection.covariance_times(self.multipliers)
        is_early = (
            self.changed.any() and self.patience.min() == _PATIENCE and not self.is_careful.any()
        )
        step = pins.multipliers(pinned, self._gaps(), _ROUGH if is_early else _FINE)
        self.failed = np.isnan(step[0])
        step[:, self.failed] = 0.0
        self.multipliers += step
        self.values = self.values + pins.projection.covariance_times(step)

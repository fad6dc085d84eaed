"""The one record of a plan's cells, the forecasts that it is for, and what it makes of them.

A *period* is one of the finest, and a *slot* is a run of them for which every node has a forecast.

Intervals follow a plan: each bottom series' outcomes are scaled with its forecast. A forecast of
zero cannot be scaled, so what is planned for it shifts its outcomes.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile._engine.plans._plan import Plan, covering
from reconcile.hierarchy import Hierarchy, first_rows, group_ids
from reconcile.linalg import ROUNDING, Array, Mask, Sparse

LIMITS = ("fixed", "lower", "upper")


class PlanCells(NamedTuple):
    """Figures for some series and runs of periods. Every front builds this, by `PlanCells.of`.

    Attributes
    ----------
    nodes : int array of shape (cells,)
    start, stop : int arrays of shape (cells,)
        A cell has the periods from `start` up to, but not including, `stop`.
    fixed, lower, upper : arrays of shape (cells,)
        NaN is no figure.
    so_far : array of shape (cells,)
        What has happened already, and counts towards the figures.
    """

    nodes: Array
    start: Array
    stop: Array
    fixed: Array
    lower: Array
    upper: Array
    so_far: Array

    @staticmethod
    def of(
        nodes: Array, start: Array, stop: Array, limits: Mapping[str, Array | None]
    ) -> "PlanCells":
        """Take any of the `LIMITS`, for cells of which nothing has happened."""
        unset = np.full(len(nodes), np.nan)
        given = {kind: values for kind, values in limits.items() if values is not None}
        fixed, lower, upper = (given.get(kind, unset) for kind in LIMITS)
        return PlanCells(nodes, start, stop, fixed, lower, upper, np.zeros(len(nodes)))

    @staticmethod
    def joined(parts: list["PlanCells"]) -> "PlanCells":
        return PlanCells(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def limits(self) -> dict[str, Array]:
        """The kinds of figure that some cell has. The others would only slow a solve."""
        given = zip(LIMITS, (self.fixed, self.lower, self.upper), strict=True)
        return {kind: values for kind, values in given if not np.isnan(values).all()}

    def take(self, cells: Array) -> "PlanCells":
        """Keep some cells, by position or by mask."""
        return PlanCells(*(values[cells] for values in self))

    def nearest(self, sums: Array) -> Array:
        """Return the figures that the cells allow, and that are nearest to some `sums`."""
        within = np.fmin(np.fmax(sums, self.lower), self.upper)
        return np.where(np.isnan(self.fixed), within, self.fixed)

    def covers(self, summing: Sparse, first: int, n_periods: int) -> Sparse:
        """Return each cell's weights on the bottom values of `n_periods`, from `first` on."""
        parts = sparse.csr_array(summing)[self.nodes]
        return covering(parts, self.start - first, self.stop - first, n_periods)

    def sum_of(self, bottom: Array, summing: Sparse, first: int) -> Array:
        """Sum what each cell has of some `bottom` values, from the period `first` on."""
        return self.covers(summing, first, bottom.shape[1]) @ bottom.ravel()

    def slots_among(self, slots: tuple[Array, Array]) -> Array:
        """Return the slot that has each cell's periods, or −1. `slots` are starts and stops."""
        n_slots = len(slots[0])
        runs = group_ids(np.hstack([slots, [self.start, self.stop]]))
        first = first_rows(runs)[runs[n_slots:]]
        return np.where(first < n_slots, first, -1)

    def by_slot(self, n_nodes: int, slots: tuple[Array, Array]) -> dict[str, Array]:
        """Return the `limits` of the cells that are slots, each with shape (nodes, slots)."""
        slot = self.slots_among(slots)
        by_slot = {}
        for kind, values in self.limits.items():
            by_slot[kind] = np.full((n_nodes, len(slots[0])), np.nan)
            by_slot[kind][self.nodes[slot >= 0], slot[slot >= 0]] = values[slot >= 0]
        return by_slot


@dataclass(frozen=True)
class Statistical:
    """Forecasts that add up, before a plan.

    Attributes
    ----------
    hierarchy : Hierarchy
    values, so_far : arrays of shape (nodes, slots)
        The forecasts, and the part of each that has happened already.
    slots : pair of int arrays of shape (slots,)
        Their starts and stops. The periods of the horizon come first.
    bottom : array of shape (bottom series, periods)
        From the horizon's first period on. A cell may need more of them than the horizon has.
    is_movable : mask of that shape, or None for all
    past_sizes, may_be_negative : arrays of shape (bottom series,)
        As in `meet_plan`.
    """

    hierarchy: Hierarchy
    values: Array
    so_far: Array
    slots: tuple[Array, Array]
    bottom: Array
    is_movable: Mask | None
    past_sizes: Array
    may_be_negative: Mask

    @property
    def first(self) -> int:
        """The horizon's first period."""
        return int(self.slots[0][0])

    @cached_property
    def summing(self) -> Sparse:
        return sparse.csr_array(self.hierarchy.constraints.summing)

    def plan_of(self, cells: PlanCells) -> Plan:
        """Return some cells as limits on sums of `bottom`."""
        covers = cells.covers(self.summing, self.first, self.bottom.shape[1])
        if self.is_movable is not None:
            covers = covers @ sparse.diags_array(self.is_movable.ravel().astype(float))
        return Plan.of(covers, **cells.limits, so_far=cells.so_far)

    def in_slots(self, bottom: Array) -> Array:
        """Turn shape (bottom series, periods) into (bottom series, slots)."""
        start, stop = np.array(self.slots) - self.first
        if np.array_equal(start, np.arange(bottom.shape[1])) and (stop == start + 1).all():
            return bottom
        return bottom @ covering(np.ones((len(start), 1)), start, stop, bottom.shape[1]).T

    def sum_up(self, bottom: Array) -> Array:
        """Turn shape (bottom series, periods) into (nodes, slots)."""
        return self.summing @ self.in_slots(bottom)


@dataclass(frozen=True)
class Planned:
    """The `statistical` forecasts, once their `bottom` series have moved to meet some `cells`.

    `sums` has what each cell has come to. No figure is off by rounding there, nor in `values`, so a
    planned 120 is not 119.99999999999999.
    """

    statistical: Statistical
    cells: PlanCells
    bottom: Array
    sums: Array

    @cached_property
    def values(self) -> Array:
        """The forecasts, with shape (nodes, slots). Those with no part that moved are untouched."""
        statistical = self.statistical
        values = statistical.so_far + statistical.sum_up(self.bottom)
        if np.isnan(values).any():  # A sum may have a forecast though a part has none.
            shifted = statistical.values + statistical.sum_up(self._changes)
            values = np.where(np.isnan(values), shifted, values)
        values = np.where(self._is_moved, values, statistical.values)

        slot = self.cells.slots_among(statistical.slots)
        cells = self.cells.take(slot >= 0)
        places = (cells.nodes, slot[slot >= 0])
        values[places] = cells.nearest(values[places])
        return values

    def ends(self, ends: Array) -> Array:
        """Move the ends of the statistical forecasts' intervals: shape (ends, nodes, slots)."""
        statistical = self.statistical
        widths = np.fmax.reduce(ends) - np.fmin.reduce(ends)
        horizon = np.s_[:, : statistical.slots[1].max() - statistical.first]
        scales = interval_scales(
            np.nan_to_num(statistical.bottom[horizon]),
            np.nan_to_num(self.bottom[horizon]),
            statistical.sum_up,
            widths[statistical.hierarchy.constraints.bottom][horizon],
            widths,
        )
        scales = np.where(self._is_moved, scales, 1.0)
        return moved_end(ends, statistical.values, self.values, scales, statistical.so_far)

    @property
    def _changes(self) -> Array:
        return np.nan_to_num(self.bottom - self.statistical.bottom)

    @cached_property
    def _is_moved(self) -> Mask:
        statistical = self.statistical
        return abs(statistical.summing) @ statistical.in_slots(np.abs(self._changes)) > 0


def interval_scales(
    before: Array,
    after: Array,
    sum_up: Callable[[Array], Array],
    bottom_widths: Array,
    widths: Array,
) -> Array:
    """Return the factor by which the interval of each sum widens.

    Where all parts of a sum are scaled alike, that is their factor. Otherwise the parts' errors are
    taken to have one correlation: that which explains the width that the sum had.

    Parameters
    ----------
    before, after : arrays of one shape
        The bottom forecasts, without and with the plan.
    sum_up : callable
        Turns an array of that shape into the sums that are wanted, of the shape of `widths`.
    bottom_widths, widths : arrays
        The widths of one interval before the plan, for the bottom forecasts and for the sums.
    """
    bottom_widths = np.nan_to_num(bottom_widths)
    # A forecast this small beside its own interval is a zero.
    is_scaled = np.abs(before) > ROUNDING * bottom_widths
    factors = np.abs(_quotient(after, np.where(is_scaled, before, 0.0), 1.0))
    if_independent = np.abs(sum_up(bottom_widths**2))
    if_in_step = sum_up(bottom_widths) ** 2
    excess = np.nan_to_num(widths) ** 2 - if_independent
    correlation = np.clip(_quotient(excess, if_in_step - if_independent, 1.0), 0.0, 1.0)

    def variance(parts: Array) -> Array:
        return (1 - correlation) * np.abs(sum_up(parts**2)) + correlation * sum_up(parts) ** 2

    # The parts of a sum may have no width, as rare sales do. Their sizes stand in then.
    by_size = _quotient(sum_up(factors * np.abs(before)), sum_up(np.abs(before)), 1.0)
    squares = _quotient(variance(factors * bottom_widths), variance(bottom_widths), by_size**2)
    return np.sqrt(squares)


def moved_end(
    end: Array, before: Array, after: Array, scales: Array, floor: Array | float
) -> Array:
    """Return an end of the intervals around sums that have moved from `before` to `after`.

    An end that was at or above its `floor`, which is zero or what has been sold so far, stays so
    unless its sum does not.
    """
    moved = after + scales * (end - before)
    moved = np.where((end >= floor) & (after >= floor), np.maximum(moved, floor), moved)
    return np.where((after == before) & (scales == 1), end, moved)


def _quotient(top: Array, bottom: Array, default: Array | float) -> Array:
    return np.divide(top, bottom, out=np.full(top.shape, default), where=bottom != 0)

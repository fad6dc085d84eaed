"""Learns by series and grain, and builds from that a reconciler for any window of a calendar."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._engine._windows import Slots, Windows
from reconcile._engine.learning._by_node import ByNode
from reconcile._messages import advice, prefixed, setting, warn
from reconcile._reading.time import Periods
from reconcile._steps import (
    HORIZON,
    STD,
    Batch,
    Capabilities,
    Causes,
    Columns,
    History,
    is_search,
    with_settings,
)
from reconcile._typing import Bounds, CovarianceLike
from reconcile.covariance import CovarianceEstimator, LearntCovariance, fit_side, make_covariance
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array, DiagonalMatrix, SlotMatrix
from reconcile.reconcilers import (
    BOUNDS,
    NO_NODE_LIMITS,
    Blend,
    BlendDriver,
    Limits,
    MinTReconciler,
    Reconciler,
    as_reconciler,
    fit_inner,
)

_ANY_GRAIN = ""  # The key of what was fitted without residuals, and so serves every grain.
# The guard needs only a typical size for each node, so a few rows do, and memory sets how many.
_GUARD_VALUES = 2e7
_GUARD_ROWS = (4, 64)


class WindowReconciler(Blend):
    """The weighted mean of fitted `members`, with intervals from a wrapper for each grain.

    `ByGrain` makes it. It is given only the part of each period that is still to come.

    Parameters
    ----------
    members : list of fitted reconcilers
    weights : array of shape (members,)
    wrappers : dict by grain, coarsest first
        Empty without intervals. A grain with no past errors has None.
    limits : Limits or None
        The bounds that the user gave to a constructor, which are for whole periods.
    known : array of shape (windows, nodes), or None
        What has happened already.
    remaining : array of shape (windows, slots)
        The share of each period that is still to come.
    """

    def __init__(
        self,
        members: list[Reconciler],
        weights: Array,
        wrappers: dict[str, Reconciler | None],
        limits: Limits | None,
        known: Array | None,
        remaining: Array,
    ) -> None:
        self.reconcilers_ = members
        self.weights_ = weights
        self.wrappers = wrappers
        self.limits = limits
        self.known = known
        self.remaining = remaining

    def capabilities(self) -> Capabilities:
        of_members = super().capabilities()
        if not self.wrappers:
            return of_members
        return replace(of_members, intervals=True, options={STD, *of_members.options})

    def reconcile(self, batch: Batch) -> Array:
        return super().reconcile(self.with_bounds(batch))

    @property
    def driver(self) -> "WindowDriver":
        return WindowDriver(self)

    def with_bounds(self, batch: Batch) -> Batch:
        """Return the batch with the constructor's bounds, less the known part, among its own."""
        if self.limits is None:
            return batch
        every_window = Batch.of(np.empty((batch.n_rows, batch.values.shape[1])))
        bounds = np.stack(self.limits.range(every_window), axis=1)
        if self.known is not None:
            bounds -= self.known[:, None]
        row_bounds = batch.options.get(BOUNDS.name)
        if row_bounds is not None:
            lower = np.maximum(bounds, row_bounds)[:, 0]
            upper = np.minimum(bounds, row_bounds)[:, 1]
            bounds = np.stack([lower, upper], axis=1)
        return replace(batch, options=batch.options | {BOUNDS.name: bounds})


class WindowDriver(BlendDriver):
    """A `WindowReconciler` is given its members fitted, and works within its own bounds."""

    step: WindowReconciler

    def given_members(self) -> list[Reconciler]:
        return self.fitted_members()

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        return super().spreads(self.step.with_bounds(batch), result)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return super().causes(self.step.with_bounds(batch), wanted, result)

    def quantiles_around(self, point: Array, batch: Batch, probabilities: Array) -> Array:
        """Put each grain's own errors around forecasts that add up already.

        One-step residuals cannot show how the errors of a month's days go together. To take them
        for independent would make the month's interval far too narrow.
        """
        grid = self.step.hierarchy_.grid
        batch = self.step.with_bounds(batch)
        n_windows = len(point)
        quantiles = np.full((len(probabilities), n_windows, grid.n_series, grid.width), np.nan)
        grains = zip(self.step.wrappers.items(), grid.order_slots.values(), strict=True)
        for (grain, wrapper), slots in grains:
            if wrapper is None:
                _warn_of_no_intervals(grain, f"There are no past errors at the grain {grain!r}.")
                continue
            periods = _batch_of_periods(wrapper, point, batch, grid, slots)
            try:
                with prefixed(f"At the grain {grain!r}"):
                    by_period = wrapper.driver.quantiles(periods, probabilities)
            except ValueError as error:
                is_finest = slots.stop == grid.width
                if is_finest:
                    raise
                _warn_of_no_intervals(grain, str(error))
                continue
            by_window = by_period.reshape(len(probabilities), n_windows, -1, grid.n_series)
            quantiles[..., slots] = by_window.swapaxes(2, 3)
        if (self.step.remaining < 1).any():  # The errors were learnt on whole periods.
            spread = quantiles - point.reshape(quantiles.shape[1:])
            quantiles += spread * (np.sqrt(self.step.remaining)[:, None] - 1)
        lower, upper = Limits(self.columns, False).range(batch)
        return np.clip(quantiles.reshape(len(probabilities), n_windows, -1), lower, upper)


def _warn_of_no_intervals(grain: str, cause: str) -> None:
    text = f"{cause} It has no intervals."
    warn(FallbackWarning(text, kind="grain_without_intervals", grain=grain))


def _batch_of_periods(
    wrapper: Reconciler, point: Array, batch: Batch, grid: NodeGrid, slots: slice
) -> Batch:
    """Return the periods of one grain as rows across series, with the options that are taken."""
    taken = {option.name for option in wrapper.capabilities().options} - {HORIZON.name}
    options = {
        name: _by_period(values, grid, slots)
        for name, values in batch.options.items()
        if name in taken
    }
    return Batch.of(_by_period(point, grid, slots), **options)


def _by_period(values: Array, grid: NodeGrid, slots: slice) -> Array:
    """Turn shape (windows, ..., nodes) into (periods, ..., series), for some slots."""
    by_slot = values.reshape(*values.shape[:-1], grid.n_series, grid.width)[..., slots]
    return np.moveaxis(by_slot, -1, 1).reshape(-1, *by_slot.shape[1:-1])


class ByGrain:
    """What a reconciler has learnt on a calendar. No cycle repeats, so slots are independent.

    The reconciler says which weighted MinT methods stand for it. Each learns a covariance across
    series at every grain, and a window takes those as the blocks of its own.

    Attributes
    ----------
    covariances_ : list of dicts by grain
        The fitted covariance estimators of each method in the mean.
    weights_ : array
    wrappers_ : dict by grain
        The interval wrappers, each fitted across series.
    search_ : search or None
        The search that chose the reconciler, at the finest grain.
    """

    def __init__(
        self, given: BaseEstimator, history: History, periods: Periods, series: Hierarchy
    ) -> None:
        self._series = series
        self._lengths = periods.lengths()
        self._past = _histories_by_grain(history, periods)
        finest = next(iter(self._past.values()), History())
        self.search_ = None
        if is_search(given):
            best, self.search_ = ByNode.fit(given, finest, series)
            given = clone(best)
        plan = as_reconciler(given).driver.window_plan(finest, series)
        self._members = plan.members
        self._bounds = plan.bounds
        self.weights_ = np.array(plan.weights)
        self._summary = "The errors are weighted by series and grain."
        if plan.summary is not None:
            self._summary = f"At the finest grain: {plan.summary}"
        self.covariances_ = [self._learn(member.covariance) for member in self._members]
        self._has_intervals = plan.interval_wrapper is not None
        self.wrappers_ = {}
        if plan.interval_wrapper is not None:
            wrapper = with_settings(plan.interval_wrapper, **NO_NODE_LIMITS)
            for grain, past in (self._past or {_ANY_GRAIN: History()}).items():
                with prefixed(f"At the grain {grain!r}", grain=grain):
                    self.wrappers_[grain] = fit_inner(wrapper, past, Columns(series))

    def for_users(self) -> Self:
        """Return what `TableReconciler.reconcilers_` shows."""
        return self

    def summary(self) -> str:
        """Say what was chosen."""
        return self._summary

    def reconciler_for(self, windows: Windows) -> Reconciler:
        """Return a fitted reconciler for the windows of one shape."""
        slots = windows.slots
        assert slots is not None
        columns = Columns(windows.hierarchy)
        members: list[Reconciler] = []
        for member, learnt in zip(self._members, self.covariances_, strict=True):
            mint = self._member_for(member, learnt, slots, columns)
            if self._bounds is None and member.bounds is not None:  # They are its alone, in a mean.
                members.append(_mean_of([mint], np.ones(1), {}, member.bounds, windows))
            else:
                members.append(mint)
        wrappers = {}
        if self._has_intervals:
            for grain in dict.fromkeys(slots.grains):
                wrappers[grain] = self.wrappers_.get(grain, self.wrappers_.get(_ANY_GRAIN))
        return _mean_of(members, self.weights_, wrappers, self._bounds, windows)

    def _learn(self, covariance: CovarianceLike) -> dict[str, CovarianceEstimator]:
        estimator = make_covariance(covariance)
        if estimator.needs_cycles:
            raise ValueError(
                f"covariance={covariance!r} has no meaning on a calendar, where no cycle repeats. "
                "Use 'ols', 'struc', 'wlsv' or 'bdshr'"
                + advice("; or ", setting("order"), " for fixed cycles")
                + "."
            )
        if not estimator.needs_residuals or not self._past:
            fitted = fit_side(covariance, History(), Columns(self._series), weights_each_row=True)
            return {_ANY_GRAIN: fitted}
        learnt: dict[str, CovarianceEstimator] = {}
        for grain, past in self._past.items():
            if len(past) > 1 or not learnt:  # One row is used only if nothing finer is there.
                with prefixed(f"At the grain {grain!r}", grain=grain):
                    learnt[grain] = fit_side(covariance, past, Columns(self._series))
        return learnt

    def _member_for(
        self,
        member: MinTReconciler,
        learnt: dict[str, CovarianceEstimator],
        slots: Slots,
        columns: Columns,
    ) -> MinTReconciler:
        grid = columns.hierarchy.grid
        # Not `set_params`, since the constructor of a user's subclass may lack these parameters.
        mint = clone(member)
        if _ANY_GRAIN in learnt:
            mint.covariance = self._unitless_covariance(member, learnt[_ANY_GRAIN], slots, grid)
        else:
            mint.covariance = self._learnt_covariance(learnt, slots, grid)
        mint.bounds = None  # The window holds them, less what has happened already.
        history = History()
        if member.robust and self._past:
            history = History(self._rows_for_guard(slots, grid))
        mint.driver.fit(history, columns)
        return mint

    def _nearest(self, grain: str, among: Collection[str], slots: Slots) -> tuple[str, float]:
        """Return the grain that stands in for one, and by how much its deviations must grow.

        Errors are taken to be independent, so they grow as the root of the length.
        """
        if grain in among:
            return grain, 1.0
        length = slots.grain_lengths[grain]
        nearest = min(among, key=lambda other: abs(np.log(self._lengths[other] / length)))
        return nearest, (length / self._lengths[nearest]) ** 0.5

    def _unitless_covariance(
        self, member: MinTReconciler, fitted: CovarianceEstimator, slots: Slots, grid: NodeGrid
    ) -> CovarianceEstimator:
        if fitted.follows_forecasts:
            return fitted
        sizes = slots.sizes if fitted.grows_with_period else np.ones(grid.width)
        variances = np.outer(fitted.operator_.diagonal(), sizes)
        if member.driver.trusts_finest_bottom:
            variances[self._series.bottom, grid.order_slots[1]] = 0.0
        return LearntCovariance(DiagonalMatrix(variances.ravel()), has_units=False)

    def _learnt_covariance(
        self, learnt: dict[str, CovarianceEstimator], slots: Slots, grid: NodeGrid
    ) -> CovarianceEstimator:
        blocks = []
        for grain in dict.fromkeys(slots.grains):
            source, growth = self._nearest(grain, learnt, slots)
            if source != grain:
                text = (
                    f"There are too few past errors at the grain {grain!r}, so it borrows those "
                    f"of {source!r}."
                )
                warn(FallbackWarning(text, kind="grain_without_errors", grain=grain))
            block = learnt[source].operator_
            if growth != 1:
                block = block.scaled(np.full(grid.n_series, growth))
            blocks.append(block)
        matrix = SlotMatrix(blocks, grid.order_of_slot())
        if grid.n_series == 1 or all(isinstance(block, DiagonalMatrix) for block in blocks):
            return LearntCovariance(DiagonalMatrix(matrix.diagonal()), has_units=True)
        return LearntCovariance(matrix, has_units=True)

    def _rows_for_guard(self, slots: Slots, grid: NodeGrid) -> Array:
        """Return residuals for whole windows, where each slot takes a past period of its grain."""
        rng = np.random.default_rng(0)
        n_rows = int(np.clip(_GUARD_VALUES / (grid.n_series * grid.width), *_GUARD_ROWS))
        rows = np.empty((n_rows, grid.n_series, grid.width))
        for slot, grain in enumerate(slots.grains):
            source, growth = self._nearest(grain, self._past, slots)
            residuals = self._past[source].required_residuals("The guard")
            drawn = np.resize(rng.permutation(len(residuals)), n_rows)
            rows[:, :, slot] = growth * residuals[drawn]
        return rows.reshape(n_rows, -1)


def _mean_of(
    members: list[Reconciler],
    weights: Array,
    wrappers: dict[str, Reconciler | None],
    bounds: Bounds | None,
    windows: Windows,
) -> WindowReconciler:
    """Return the mean of fitted members, ready for use within `bounds` on whole periods."""
    assert windows.slots is not None
    columns = Columns(windows.hierarchy)
    limits = None if bounds is None else Limits(columns, False, bounds)
    reconciler = WindowReconciler(
        members, weights, wrappers, limits, windows.grid.known, windows.slots.remaining
    )
    reconciler.driver.fit(History(), columns)
    return reconciler


def _histories_by_grain(history: History, periods: Periods) -> dict[str, History]:
    """Return the rows of each grain that has some error, finest first."""
    if history.residuals is None:
        return {}
    histories = {}
    for grain in periods.lengths():
        rows = np.flatnonzero(periods.grain == grain)
        of_grain = slice(rows[0], rows[-1] + 1)
        if not np.isnan(history.residuals[of_grain]).all():
            histories[grain] = replace(history.rows(of_grain), period=periods.start[of_grain])
    return histories

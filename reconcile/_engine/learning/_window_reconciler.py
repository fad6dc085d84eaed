"""The reconciler of one shape of window on a calendar."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reconcile._messages import prefixed, warn
from reconcile._steps import HORIZON, STD, Batch, Capabilities, Causes
from reconcile.exceptions import FallbackWarning, UnreliableWarning
from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array
from reconcile.reconcilers import BOUNDS, Blend, BlendDriver, Limits, Reconciler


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

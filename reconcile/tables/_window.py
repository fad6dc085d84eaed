"""The reconciler of one shape of window on a calendar."""

from dataclasses import replace
from typing import Any

import numpy as np

from reconcile._messages import prefixed, warn
from reconcile._steps import Capabilities, Causes
from reconcile._validation import HORIZON, STD, Batch
from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array
from reconcile.reconcilers import BOUNDS, Blend, BlendDriver, Limits, Reconciler


class Window(Blend):
    """The mean of fitted `members`, with intervals from a wrapper for each grain.

    It sees each period less its `known` part, so the `limits` given to a constructor are moved too.
    `remaining` is the share of each window's periods that is still to come.
    """

    def __init__(
        self,
        members: list[Any],
        weights: Array,
        wrappers: dict[str, Any],
        limits: Limits | None,
        known: Array | None,
        remaining: Array,
    ) -> None:
        self.reconcilers_, self.weights_ = members, weights
        self._wrappers, self._limits, self._known = wrappers, limits, known
        self._remaining = remaining

    def capabilities(self) -> Capabilities:
        can = super().capabilities()
        return replace(can, intervals=True, options={STD, *can.options}) if self._wrappers else can

    def reconcile(self, batch: Batch) -> Array:
        return super().reconcile(self.limited(batch))

    def quantiles_around(self, point: Array, batch: Batch, probabilities: Array) -> Array:
        """Put each grain's own errors around forecasts that add up already.

        One-step residuals cannot show how the errors of a month's days go together. To take them
        for independent would make the month's interval far too narrow.
        """
        grid, batch = self.hierarchy_.grid, self.limited(batch)
        ends = np.full((len(probabilities), len(point), grid.n_series, grid.width), np.nan)
        for (grain, wrapper), slots in zip(
            self._wrappers.items(), grid.order_slots.values(), strict=True
        ):
            if wrapper is None:
                warn(f"There are no past errors at the grain {grain!r}, so it has no intervals.")
                continue
            taken = {one.name for one in wrapper.capabilities().options} - {HORIZON.name}
            own = {
                name: _by_period(table, grid, slots)
                for name, table in batch.options.items()
                if name in taken
            }
            try:
                with prefixed(f"At the grain {grain!r}"):
                    values = wrapper.driver.quantiles(
                        Batch.of(_by_period(point, grid, slots), **own), probabilities
                    )
            except ValueError as error:
                if slots.stop == grid.width:
                    raise
                warn(f"{error} It has no intervals.")
                continue
            ends[..., slots] = values.reshape(len(values), len(point), -1, grid.n_series).swapaxes(
                2, 3
            )
        if (self._remaining < 1).any():  # The errors were learnt on whole periods.
            centre = point.reshape(ends.shape[1:])
            ends += (ends - centre) * (np.sqrt(self._remaining)[:, None] - 1)
        box = Limits(self._columns, False).range(batch)
        return np.clip(ends.reshape(len(ends), len(point), -1), *box)

    @property
    def driver(self) -> "WindowDriver":
        return WindowDriver(self, self._driver_parts())

    def limited(self, batch: Batch) -> Batch:
        """Return the batch with the constructor's bounds, less the known part, among its own."""
        if self._limits is None:
            return batch
        whole = Batch.of(np.empty((batch.n_rows, batch.values.shape[1])))
        bounds = np.stack(self._limits.range(whole), axis=1)
        bounds -= 0.0 if self._known is None else self._known[:, None]
        if (more := batch.options.get(BOUNDS.name)) is not None:
            bounds = np.stack(
                [np.maximum(bounds, more)[:, 0], np.minimum(bounds, more)[:, 1]], axis=1
            )
        return replace(batch, options=batch.options | {BOUNDS.name: bounds})


class WindowDriver(BlendDriver):
    """A `Window` is given its members fitted, and explains them within its own bounds."""

    step: Window

    def given_members(self) -> list[Reconciler]:
        return self.fitted_members()

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return super().causes(self.step.limited(batch), wanted, result)


def _by_period(table: Array, grid: NodeGrid, slots: slice) -> Array:
    """Turn (windows, ..., nodes) into (periods, ..., series), for some slots."""
    own = table.reshape(*table.shape[:-1], grid.n_series, grid.width)[..., slots]
    return np.moveaxis(own, -1, 1).reshape(-1, *own.shape[1:-1])

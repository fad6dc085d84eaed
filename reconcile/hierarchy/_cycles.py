"""Conversion between ordinary series and rows of whole cycles."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from reconcile._messages import counted, listed, require_choice
from reconcile._typing import TableLike
from reconcile.hierarchy._base import Hierarchy
from reconcile.linalg import Array, KroneckerConstraints


class CyclicHierarchy(Hierarchy):
    """A hierarchy whose rows of data are whole cycles, such as years or days."""

    @property
    def period(self) -> int:
        """The number of finest periods in a cycle."""
        return self.grid.period

    @property
    def orders(self) -> tuple[int, ...]:
        """The number of finest periods in each level's slots, coarsest first."""
        return tuple(self.grid.order_slots)

    def stack(self, series: Mapping[int, Any], *, align: str | None = None) -> Array:
        """Turn `{order: values}` into a row for each cycle.

        Values have shape (periods,) or (periods, series). Orders left out become NaN.
        `align="end"`, for history, says that all orders end together, and drops a leading
        part-cycle. `align="start"`, for forecasts, says that they start together, and fills a
        trailing part-cycle with NaN. With either, a shorter order is padded with NaN.
        """
        require_choice("align", align, (None, "start", "end"))
        if not isinstance(series, Mapping) or not series:
            raise ValueError("stack needs a mapping {order: values}, such as {1: monthly_values}.")
        if unknown := [order for order in series if order not in self.grid.order_slots]:
            raise ValueError(f"There is no order {listed(unknown)}; the orders are {self.orders}.")
        values = {k: self._read_series(data, f"order {k}") for k, data in series.items()}
        count = self._count_cycles({k: len(data) for k, data in values.items()}, align)
        grid = np.full((count, self.grid.n_series, self.grid.width), np.nan)
        for order, data in values.items():
            slots = self.period // order
            periods = np.full((count * slots, self.grid.n_series), np.nan)
            if align == "end":
                data = data[len(data) % slots :]
                periods[len(periods) - len(data) :] = data
            else:
                periods[: len(data)] = data
            grid[:, :, self.grid.order_slots[order]] = periods.reshape(count, slots, -1).swapaxes(
                1, 2
            )
        return grid.reshape(count, -1)

    def unstack(self, X: TableLike) -> dict[int, Array]:
        """Turn rows of cycles back into `{order: values}`; the inverse of `stack`."""
        rows = self.labels.read(X, "X").values
        return {
            k: self._shape_series(self.grid.by_order(rows, k).copy()) for k in self.grid.order_slots
        }

    def aggregate_series(self, values: Any, *, align: str | None = "end") -> dict[int, Array]:
        """Turn a history at the finest order into `{order: values}`, ready to forecast.

        `align` is as in `stack`: by default a leading part-cycle is dropped.
        """
        rows, sums = self.stack({1: values}, align=align), self._constraints
        in_time = sums.time if isinstance(sums, KroneckerConstraints) else sums
        return self.unstack(
            in_time.sum_up(rows.reshape(-1, self.grid.width).T).T.reshape(rows.shape)
        )

    def _count_cycles(self, lengths: dict[int, int], align: str | None) -> int:
        cycles = {order: length * order / self.period for order, length in lengths.items()}
        if align is None and (len(set(cycles.values())) > 1 or max(cycles.values()) % 1):
            found = ", ".join(
                f"order {order} has {counted(lengths[order], 'period')} ({count:.4g} cycles)"
                for order, count in cycles.items()
            )
            raise ValueError(
                f"The series are not one whole number of cycles: {found}. Pass align='end' for "
                "history, to drop a leading part-cycle, or align='start' for forecasts, to fill "
                "a trailing one with NaN."
            )
        longest = max(cycles.values())
        if align == "end" and longest < 1:
            raise ValueError(f"The series are shorter than one cycle of {self.period} periods.")
        return int(longest if align == "end" else np.ceil(longest))

    @abstractmethod
    def _read_series(self, data: TableLike, what: str) -> Array:
        """Read one order's values, of shape (periods, series)."""

    def _shape_series(self, values: Array) -> Array:
        return values

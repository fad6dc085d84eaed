"""Conversion between ordinary series and rows of whole cycles."""

from abc import abstractmethod
from collections.abc import Mapping
from math import ceil, floor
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
        unknown = [order for order in series if order not in self.grid.order_slots]
        if unknown:
            raise ValueError(f"There is no order {listed(unknown)}; the orders are {self.orders}.")

        by_order = {}
        for order, data in series.items():
            by_order[order] = self._read_series(data, f"order {order}")
        lengths = {order: len(values) for order, values in by_order.items()}
        n_cycles = self._count_cycles(lengths, align)

        grid = np.full((n_cycles, self.grid.n_series, self.grid.width), np.nan)
        for order, values in by_order.items():
            cycles = _as_cycles(values, n_cycles, self.period // order, align)
            grid[:, :, self.grid.order_slots[order]] = cycles.swapaxes(1, 2)
        return grid.reshape(n_cycles, -1)

    def unstack(self, X: TableLike) -> dict[int, Array]:
        """Turn rows of cycles back into `{order: values}`; the inverse of `stack`."""
        rows = self.labels.read(X, "X").values
        return {
            order: self._shape_series(self.grid.by_order(rows, order).copy())
            for order in self.orders
        }

    def aggregate_series(self, values: TableLike, *, align: str | None = "end") -> dict[int, Array]:
        """Turn a history at the finest order into `{order: values}`, ready to forecast.

        `align` is as in `stack`: by default a leading part-cycle is dropped.
        """
        rows = self.stack({1: values}, align=align)
        in_time = self._constraints
        if isinstance(in_time, KroneckerConstraints):
            in_time = in_time.time
        slots_by_series = rows.reshape(-1, self.grid.width).T
        return self.unstack(in_time.sum_up(slots_by_series).T.reshape(rows.shape))

    def _count_cycles(self, lengths: dict[int, int], align: str | None) -> int:
        """Return the number of rows that hold series with these numbers of periods, by order."""
        cycles = {order: length * order / self.period for order, length in lengths.items()}
        longest = max(cycles.values())
        if align == "start":
            return ceil(longest)
        if align == "end":
            if longest < 1:
                raise ValueError(f"The series are shorter than one cycle of {self.period} periods.")
            return floor(longest)
        if min(cycles.values()) == longest and longest % 1 == 0:
            return int(longest)
        found = ", ".join(
            f"order {order} has {counted(lengths[order], 'period')} ({count:.4g} cycles)"
            for order, count in cycles.items()
        )
        raise ValueError(
            f"The series are not one whole number of cycles: {found}. Pass align='end' for "
            "history, to drop a leading part-cycle, or align='start' for forecasts, to fill "
            "a trailing one with NaN."
        )

    @abstractmethod
    def _read_series(self, data: TableLike, what: str) -> Array:
        """Read one order's values, as an array of shape (periods, series)."""

    def _shape_series(self, values: Array) -> Array:
        """Give one order's (periods, series) values the shape in which users get them."""
        return values


def _as_cycles(values: Array, n_cycles: int, n_slots: int, align: str | None) -> Array:
    """Turn (periods, series) values into (cycles, slots, series), cut or padded as in `stack`."""
    periods = np.full((n_cycles * n_slots, values.shape[1]), np.nan)
    if align == "end":
        whole_cycles = values[len(values) % n_slots :]
        periods[len(periods) - len(whole_cycles) :] = whole_cycles
    else:
        periods[: len(values)] = values
    return periods.reshape(n_cycles, n_slots, -1)

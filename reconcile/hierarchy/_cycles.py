"""Conversion between ordinary series and rows of whole cycles."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from reconcile._messages import counted, listed, require_choice
from reconcile.hierarchy._base import Hierarchy
from reconcile.linalg._arrays import Array


class CyclicHierarchy(Hierarchy):
    """A hierarchy whose rows of data are whole cycles, such as years or days."""

    _period: int

    @property
    def period(self) -> int:
        """The number of finest periods in a cycle."""
        return self._period

    @property
    def orders(self) -> tuple[int, ...]:
        """The number of finest periods in each level's slots, coarsest first."""
        return tuple(self._order_slots)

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
        if unknown := [order for order in series if order not in self._order_slots]:
            raise ValueError(f"There is no order {listed(unknown)}; the orders are {self.orders}.")
        values = {k: self._read_series(data, f"order {k}") for k, data in series.items()}
        count = self._count_cycles({k: len(data) for k, data in values.items()}, align)
        grid = np.full((count, self._n_series, self._width), np.nan)
        for order, data in values.items():
            slots = self._period // order
            periods = np.full((count * slots, self._n_series), np.nan)
            if align == "end":
                data = data[len(data) % slots :]
                periods[len(periods) - len(data) :] = data
            else:
                periods[: len(data)] = data
            grid[:, :, self._order_slots[order]] = periods.reshape(count, slots, -1).swapaxes(1, 2)
        return grid.reshape(count, -1)

    def unstack(self, X: Any) -> dict[int, Array]:
        """Turn rows of cycles back into `{order: values}`; the inverse of `stack`."""
        rows = self._read(X, "X").values
        return {k: self._shape_series(by_order(rows, self, k).copy()) for k in self._order_slots}

    def aggregate_series(self, values: Any, *, align: str | None = "end") -> dict[int, Array]:
        """Turn a history at the finest order into `{order: values}`, ready to forecast.

        `align` is as in `stack`: by default a leading part-cycle is dropped.
        """
        rows = self.stack({1: values}, align=align)
        return self.unstack(self._sum_in_time(rows))

    def _count_cycles(self, lengths: dict[int, int], align: str | None) -> int:
        cycles = {order: length * order / self._period for order, length in lengths.items()}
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
            raise ValueError(f"The series are shorter than one cycle of {self._period} periods.")
        return int(longest if align == "end" else np.ceil(longest))

    @abstractmethod
    def _read_series(self, data: Any, what: str) -> Array:
        """Read one order's values, of shape (periods, series)."""

    @abstractmethod
    def _sum_in_time(self, rows: Array) -> Array: ...

    def _shape_series(self, values: Array) -> Array:
        return values


def by_order(rows: Array, hierarchy: Hierarchy, order: int) -> Array:
    """Return one order of a table as (periods, series), in time order."""
    grid = rows.reshape(len(rows), hierarchy._n_series, hierarchy._width)
    return grid[:, :, hierarchy._order_slots[order]].swapaxes(1, 2).reshape(-1, hierarchy._n_series)


def order_of_slot(hierarchy: Hierarchy) -> Array:
    """Return, for each slot of a series, the number of its order, counted from the coarsest."""
    sizes = [slots.stop - slots.start for slots in hierarchy._order_slots.values()]
    return np.repeat(np.arange(len(sizes)), sizes)

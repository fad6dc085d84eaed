"""Rows of whole cycles, and one series whose finer periods add up to its coarser ones."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from math import ceil, floor, isqrt
from typing import Any, Self

import numpy as np
from scipy import sparse

from reconcile._frames import read_table
from reconcile._messages import counted, listed, require_choice, require_count
from reconcile._typing import TableLike
from reconcile.hierarchy._base import Hierarchy, NodeGrid
from reconcile.hierarchy._labels import Labels
from reconcile.linalg import Array, Constraints, KroneckerConstraints, Sparse, require_memory

_MOST_DIVISORS_LISTED = 30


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


class TemporalHierarchy(CyclicHierarchy):
    """One series at several lengths of period, such as quarters, half-years and years.

    A cycle is the span that repeats, such as a year. An order is the number of finest periods in a
    longer period: among quarters, a half-year has the order 2. A slot is one period of the cycle at
    one order, and the slot "k2_1" is the first period of order 2.

    Arrays of data have shape (cycles, nodes), with a column for each slot and the coarsest order
    first. `stack` builds such an array from ordinary series, and `unstack` turns it back.

    Parameters
    ----------
    period : int
        The number of finest periods in a cycle, such as 12 for months in a year.
    orders : sequence of int, optional
        Divisors of `period`; by default all of them. Order 1 is always included.
    aggregation : {"sum", "mean", "first", "last"}
        How a coarse period follows from its finest periods: "sum" for flows, "mean" for
        rates, "first" or "last" for stocks.

    Attributes
    ----------
    period : int
        The number of finest periods in a cycle.
    orders : tuple of int
        The orders in use, coarsest first.
    n_nodes : int
        The number of slots in a cycle. `Hierarchy` lists the other attributes.

    Examples
    --------
    A year of four quarters has seven slots. Ten quarters of history hold two whole years, which are
    counted back from the last quarter.

    >>> hierarchy = TemporalHierarchy(4)
    >>> hierarchy.names
    ('k4_1', 'k2_1', 'k2_2', 'k1_1', 'k1_2', 'k1_3', 'k1_4')
    >>> hierarchy.aggregate_series(range(1, 11))[4]
    array([18., 34.])
    """

    def __init__(
        self, period: int, orders: Iterable[int] | None = None, *, aggregation: str = "sum"
    ) -> None:
        require_choice("aggregation", aggregation, ("sum", "mean", "first", "last"))
        period = require_count("period", period)
        self._aggregation = aggregation
        # The summing matrix has at least one entry for each period, and is built in several copies.
        require_memory(8 * period, f"A cycle of {period:,} periods", "Use a shorter period.")
        order_slots = _order_slots(period, _read_orders(period, orders))
        self._grid = NodeGrid(1, order_slots)

        summing = sparse.vstack([self._summing(order) for order in order_slots], format="csr")
        finest = order_slots[1]
        bottom = np.arange(finest.start, finest.stop)
        self._constraints = Constraints(summing[: finest.start], bottom)
        self._labels = Labels(
            self._constraints, lambda: _slot_names(order_slots), lambda: _levels(order_slots)
        )

    @property
    def aggregation(self) -> str:
        """How a coarse period follows from its finest periods."""
        return self._aggregation

    def __repr__(self) -> str:
        arguments = f"period={self.period}, orders={self.orders}"
        if self._aggregation != "sum":
            arguments += f", aggregation={self._aggregation!r}"
        return f"TemporalHierarchy({arguments})"

    def __getstate__(self) -> dict[str, Any]:
        return {"period": self.period, "orders": self.orders, "aggregation": self._aggregation}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TemporalHierarchy.__init__(self, **state)

    def _summing(self, order: int) -> Sparse:
        """Return the rows of S for one order, of shape (its slots, period)."""
        weights = np.zeros((1, order))
        if self._aggregation == "sum":
            weights[:] = 1.0
        elif self._aggregation == "mean":
            weights[:] = 1 / order
        elif self._aggregation == "first":
            weights[0, 0] = 1.0
        else:
            weights[0, -1] = 1.0
        each_slot = sparse.eye_array(self.period // order)
        return sparse.kron(each_slot, sparse.csr_array(weights), format="csr")

    def _details(self) -> dict[str, Any]:
        slots = [np.arange(1, self.period // order + 1) for order in self.orders]
        return {
            "order": np.array(self.orders)[self.grid.order_of_slot()],
            "slot": np.concatenate(slots),
        }

    def _equals(self, other: Self) -> bool:
        return self.__getstate__() == other.__getstate__()

    def _read_series(self, data: TableLike, what: str) -> Array:
        return read_one_series(data, what)

    def _shape_series(self, values: Array) -> Array:
        return values[:, 0]


def read_one_series(data: TableLike, what: str) -> Array:
    """Read the values of a single series, as an array of shape (periods, 1)."""
    table = read_table(data, what)
    if not table.is_flat and table.values.shape[1] != 1:
        raise ValueError(
            f"{what} has shape {table.values.shape}, but the hierarchy has one series. Pass "
            "shape (periods,), or use a CrossTemporalHierarchy for several series."
        )
    if not table.values.size:
        raise ValueError(f"{what} has no values. Leave that order out.")
    return table.values.reshape(-1, 1)


def _read_orders(period: int, orders: Iterable[int] | None) -> list[int]:
    """Return the orders, coarsest first. By default they are all divisors of the period."""
    small_divisors = [order for order in range(1, isqrt(period) + 1) if period % order == 0]
    large_divisors = [period // order for order in small_divisors]
    divisors = sorted(set(small_divisors + large_divisors), reverse=True)
    if orders is None:
        return divisors
    if not isinstance(orders, Iterable):
        raise TypeError(f"orders must be a sequence, such as ({period}, 1); got {orders!r}.")
    chosen = {require_count("Each order", order) for order in orders} | {1}
    wrong = sorted(chosen.difference(divisors))
    if wrong:
        raise ValueError(
            f"Order {listed(wrong)} does not divide the period {period}. "
            f"Choose among {listed(divisors, _MOST_DIVISORS_LISTED)}."
        )
    return sorted(chosen, reverse=True)


def _order_slots(period: int, orders: list[int]) -> dict[int, slice]:
    """Lay out the slots of the orders, one order after another."""
    order_slots = {}
    start = 0
    for order in orders:
        stop = start + period // order
        order_slots[order] = slice(start, stop)
        start = stop
    return order_slots


def _slot_names(order_slots: dict[int, slice]) -> Iterator[str]:
    for order, slots in order_slots.items():
        for number in range(1, slots.stop - slots.start + 1):
            yield f"k{order}_{number}"


def _levels(order_slots: dict[int, slice]) -> dict[str, Array]:
    return {f"k{order}": np.arange(slots.start, slots.stop) for order, slots in order_slots.items()}

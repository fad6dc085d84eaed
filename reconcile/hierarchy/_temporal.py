"""One series whose finer periods add up to its coarser ones."""

from collections.abc import Iterable
from math import isqrt
from typing import Any

import numpy as np
from scipy import sparse

from reconcile._frames import read_table
from reconcile._messages import listed, require_choice, require_count
from reconcile._typing import TableLike
from reconcile.hierarchy._cycles import CyclicHierarchy
from reconcile.hierarchy._grid import NodeGrid
from reconcile.hierarchy._labels import Labels
from reconcile.linalg import Array, Constraints, Sparse, require_memory


class TemporalHierarchy(CyclicHierarchy):
    """The periods of one cycle, at several orders of aggregation. Rows of data are cycles.

    Parameters
    ----------
    period : int
        The number of finest periods in a cycle, such as 12 for months in a year.
    orders : sequence of int, optional
        Divisors of `period`; by default all of them. Order 1 is always included.
    aggregation : {"sum", "mean", "first", "last"}
        How a coarse period follows from its finest periods: "sum" for flows, "mean" for
        rates, "first" or "last" for stocks.

    Examples
    --------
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
        require_memory(8 * period, f"A cycle of {period:,} periods", "Use a shorter period.")
        chosen = _read_orders(period, orders)
        stops = np.cumsum([period // order for order in chosen]).tolist()
        slots = {
            order: slice(stop - period // order, stop)
            for order, stop in zip(chosen, stops, strict=True)
        }
        self._grid = NodeGrid(1, slots)
        summing = sparse.vstack([self._weights(order) for order in chosen], format="csr")
        n_upper = stops[-1] - period
        self._constraints = Constraints(summing[:n_upper], np.arange(n_upper, stops[-1]))
        self._labels = Labels(
            self._constraints,
            lambda: (f"k{k}_{slot + 1}" for k in chosen for slot in range(period // k)),
            lambda: {f"k{k}": np.arange(at.start, at.stop) for k, at in slots.items()},
        )

    @property
    def aggregation(self) -> str:
        """How a coarse period follows from its finest periods."""
        return self._aggregation

    def __repr__(self) -> str:
        kind = "" if self._aggregation == "sum" else f", aggregation={self._aggregation!r}"
        return f"TemporalHierarchy(period={self.period}, orders={self.orders}{kind})"

    def __getstate__(self) -> dict[str, Any]:
        return {"period": self.period, "orders": self.orders, "aggregation": self._aggregation}

    def __setstate__(self, state: dict[str, Any]) -> None:
        TemporalHierarchy.__init__(self, **state)

    def _weights(self, order: int) -> Sparse:
        weights = np.full(order, 1 / order if self._aggregation == "mean" else 1.0)
        if self._aggregation in ("first", "last"):
            weights[:] = np.arange(order) == (0 if self._aggregation == "first" else order - 1)
        slots = sparse.eye_array(self.period // order)
        return sparse.kron(slots, sparse.csr_array(weights[None, :]), format="csr")

    def _details(self) -> dict[str, Any]:
        slots = [np.arange(1, self.period // order + 1) for order in self.orders]
        return {
            "order": np.array(self.orders)[self.grid.order_of_slot()],
            "slot": np.concatenate(slots),
        }

    def _equals(self, other: Any) -> bool:
        return bool(self.__getstate__() == other.__getstate__())

    def _read_series(self, data: TableLike, what: str) -> Array:
        return read_one_series(data, what)

    def _shape_series(self, values: Array) -> Array:
        return values[:, 0]


def read_one_series(data: TableLike, what: str) -> Array:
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
    small = [order for order in range(1, isqrt(period) + 1) if period % order == 0]
    divisors = sorted({*small, *(period // order for order in small)}, reverse=True)
    if orders is None:
        return divisors
    if not isinstance(orders, Iterable):
        raise TypeError(f"orders must be a sequence, such as ({period}, 1); got {orders!r}.")
    chosen = {1, *(require_count("Each order", order) for order in orders)}
    if wrong := sorted(chosen.difference(divisors)):
        raise ValueError(
            f"Order {listed(wrong)} does not divide the period {period}. "
            f"Choose among {listed(divisors, 30)}."
        )
    return sorted(chosen, reverse=True)

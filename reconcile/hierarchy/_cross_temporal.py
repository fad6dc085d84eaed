"""Series that add up both across each other and along time."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from reconcile.hierarchy._base import beside, made_unique
from reconcile.hierarchy._cross_sectional import CrossSectionalHierarchy
from reconcile.hierarchy._cycles import CyclicHierarchy
from reconcile.hierarchy._temporal import TemporalHierarchy, read_one_series
from reconcile.linalg._arrays import Array
from reconcile.linalg._constraints import KroneckerConstraints


class CrossTemporalHierarchy(CyclicHierarchy):
    """Every series of a cross-sectional hierarchy, at every order of a temporal one.

    Columns run series by series, each in its temporal order. Rows of data are cycles.

    Examples
    --------
    >>> series = CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    >>> hierarchy = CrossTemporalHierarchy(series, TemporalHierarchy(2))
    >>> hierarchy.names[:4]
    ('T@k2_1', 'T@k1_1', 'T@k1_2', 'A@k2_1')
    >>> hierarchy.aggregate([1, 2, 10, 20])
    array([33., 11., 22.,  3.,  1.,  2., 30., 10., 20.])
    """

    def __init__(
        self, cross_sectional: CrossSectionalHierarchy, temporal: TemporalHierarchy
    ) -> None:
        if not (
            isinstance(cross_sectional, CrossSectionalHierarchy)
            and isinstance(temporal, TemporalHierarchy)
        ):
            raise TypeError(
                "CrossTemporalHierarchy takes a CrossSectionalHierarchy, then a TemporalHierarchy; "
                f"got {type(cross_sectional).__name__} and {type(temporal).__name__}."
            )
        self._series, self._time = cross_sectional, temporal
        self._period, self._order_slots = temporal.period, temporal._order_slots
        self._n_series = cross_sectional.n_nodes
        self._constraints = KroneckerConstraints(
            cross_sectional._constraints, temporal._constraints
        )

    @property
    def cross_sectional(self) -> CrossSectionalHierarchy:
        """The hierarchy across series."""
        return self._series

    @property
    def temporal(self) -> TemporalHierarchy:
        """The hierarchy along time."""
        return self._time

    def __repr__(self) -> str:
        return (
            f"CrossTemporalHierarchy({self.n_nodes:,} nodes, {self.n_bottom:,} bottom; "
            f"{self._n_series:,} series, period {self._period}, orders {self.orders})"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"cross_sectional": self._series, "temporal": self._time}

    def __setstate__(self, state: dict[str, Any]) -> None:
        CrossTemporalHierarchy.__init__(self, **state)

    @property
    def _is_named(self) -> bool:
        return self._series._is_named

    def _make_names(self) -> Iterable[str]:
        slots = self._time.names
        return (f"{series}@{slot}" for series in self._series.names for slot in slots)

    def _make_levels(self) -> dict[str, Array]:
        pairs = [
            (f"{level}@{order}", self._cells(series, slots))
            for level, series in self._series._levels.items()
            for order, slots in self._time._levels.items()
        ]
        names = made_unique([name for name, _ in pairs])
        return {name: cells for name, (_, cells) in zip(names, pairs, strict=True)}

    def _cells(self, series: Array, slots: Array) -> Array:
        return (series[:, None] * self._width + slots).ravel()

    def _locate(self, key: Any, what: str, names: Any = None) -> Array:
        """Also accept a series, or a level of either side, for all of its nodes."""
        if isinstance(key, str):
            if key in self._time._levels:
                return self._cells(np.arange(self._n_series), self._time._levels[key])
            if key in self._series._levels or key in self._series._name_index:
                return self._cells(self._series._locate(key, what), np.arange(self._width))
        return super()._locate(key, what, names)

    def _details(self) -> dict[str, Any]:
        series = np.repeat(np.arange(self._n_series), self._width)
        own = {"series": np.array(self._series.names, dtype=object)[series]}
        own |= {name: np.tile(at, self._n_series) for name, at in self._time._details().items()}
        return beside(
            own, {name: key.take(series) for name, key in self._series._details().items()}
        )

    def _gaps(self, columns: Array) -> Array:
        """Return the violations across series at every slot, and along time for every series."""
        grid = columns.reshape(self._n_series, self._width, -1)
        across = self._series._gaps(grid.reshape(self._n_series, -1))
        along = self._time._gaps(grid.swapaxes(0, 1).reshape(self._width, -1))
        return np.vstack([gaps.reshape(-1, columns.shape[1]) for gaps in (across, along)])

    def _leaf_counts(self, method: str) -> Array:
        return np.kron(self._series._leaf_counts(method), self._time._leaf_counts(method))

    def _equals(self, other: Any) -> bool:
        return bool(self._time == other._time and self._series == other._series)

    def _read_series(self, data: Any, what: str) -> Array:
        if self._n_series == 1:
            return read_one_series(data, what)
        return self._series._read(data, what).values

    def _sum_in_time(self, rows: Array) -> Array:
        return self._time._sum_in_time(rows.reshape(-1, self._width)).reshape(rows.shape)

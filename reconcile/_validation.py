"""What an estimator remembers about its columns, and the data it learns from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from reconcile._frames import (
    Table,
    is_dask,
    read_numbers,
    read_table,
    repeated,
    require_no_infinity,
)
from reconcile._messages import counted, listed, warn
from reconcile.hierarchy import Hierarchy
from reconcile.linalg._arrays import Array, Mask


def require_hierarchy(hierarchy: Any, owner: str) -> Hierarchy:
    if isinstance(hierarchy, Hierarchy):
        return hierarchy
    error = ValueError if hierarchy is None else TypeError
    got = "None" if hierarchy is None else type(hierarchy).__name__
    raise error(
        f"{owner} needs a hierarchy, but got {got}. Build one with CrossSectionalHierarchy, "
        "TemporalHierarchy or CrossTemporalHierarchy, and pass it as hierarchy=."
    )


class Columns:
    """Reads tables into node order. Nodes without names take the labels of the frame at `fit`."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.fit_labels: list[str] | None = None
        self._learnt: list[str] | None = None
        self._was_reordered = False

    @property
    def names(self) -> Any:
        return self._learnt or self.hierarchy.names

    @property
    def has_names(self) -> bool:
        return self._learnt is not None or self.hierarchy._is_named

    def listed(self, positions: Any) -> str:
        names = self.names
        return listed(names[node] for node in positions)

    def locate(self, key: Any, what: str) -> Array:
        """Return the positions meant by a node name, a level name or a position."""
        return self.hierarchy._locate(key, what, self._learnt_index)

    @cached_property
    def _learnt_index(self) -> Any:
        return None if self._learnt is None else pd.Index(self._learnt, dtype=object)

    def learn(self, data: Any, what: str) -> Array:
        """Read a table given to `fit`."""
        table = self._read(data, what)
        if self.fit_labels is None and table.labels is not None:
            self.fit_labels, self._was_reordered = table.labels, table.positions is not None
            if not self.hierarchy._is_named and not self._was_reordered:
                if twice := repeated(table.labels):
                    raise ValueError(f"{what} has repeated labels: {listed(twice)}. Rename them.")
                self._learnt = table.labels
        return table.values

    def read(self, data: Any, what: str) -> Table:
        table = self._read(data, what)
        if table.labels is None and self._was_reordered:
            warn(
                f"{what} has no labels, so it is read in the order of hierarchy.names, not in "
                "the other order of the frame given to fit, which earlier steps of a plain "
                "Pipeline would assume. Pass a frame to be sure."
            )
        return table

    def _read(self, data: Any, what: str) -> Table:
        if self._learnt is not None and not isinstance(data, np.ndarray):
            table = read_table(data, what)
            if table.labels is not None:
                return table.matched(self._learnt, what)
        return self.hierarchy._read(data, what)


@dataclass(frozen=True)
class History:
    """The past, in node order: nothing, residuals alone, or base forecasts with actuals."""

    X: Array | None = None
    y: Array | None = None
    horizon: Array | None = None
    draws: Array | None = None  # Of shape (draws, rows, nodes), whose mean is X.

    @cached_property
    def residuals(self) -> Array | None:
        return self.X if self.y is None or self.X is None else self.y - self.X

    def required_residuals(self, owner: str) -> Array:
        if self.residuals is None:
            raise ValueError(
                f"{owner} learns from past errors. Call fit(residuals), or "
                "fit(past_base, past_actuals)."
            )
        return self.residuals

    def __len__(self) -> int:
        return next((len(part) for part in (self.X, self.y) if part is not None), 0)

    def rows(self, rows: Array | slice) -> "History":
        X, y, horizon = (
            None if part is None else part[rows] for part in (self.X, self.y, self.horizon)
        )
        return History(X, y, horizon, None if self.draws is None else self.draws[:, rows])


def read_dask(array: Any, n_nodes: int, what: str, ndims: tuple[int, ...] = (2,)) -> Any:
    """Check a Dask array without computing it."""
    if hasattr(array, "columns") or np.isnan(array.shape).any():
        raise TypeError(
            f"{what} must be a Dask array of known shape. Use .to_dask_array(lengths=True)."
        )
    if array.ndim not in ndims or array.shape[-1] != n_nodes or not array.size:
        raise ValueError(
            f"{what} has shape {array.shape} but the hierarchy has {counted(n_nodes, 'node')}. "
            "Pass at least one row, with a column for each node."
        )
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} must hold real numbers, but has dtype {array.dtype}.")
    return array.astype(np.float64)


def read_history(columns: Columns, X: Any, y: Any, *, lazy: bool = False) -> History:
    """Read what `fit` was given. With `lazy`, Dask arrays become residuals, chunked by columns."""
    if is_dask(X) or is_dask(y):
        if not lazy:
            raise TypeError(
                "Only MinT and bottom-up learn from Dask arrays. Call .compute() first."
            )
        import dask.array as da

        tables = [
            read_dask(da.asarray(one), columns.hierarchy.n_nodes, "residuals")
            for one in (X, y)
            if one is not None
        ]
        require_same_rows(tables[0], tables[-1])
        residuals = tables[0] if y is None else tables[-1] - tables[0]
        return History(
            residuals if len(residuals.chunks[0]) == 1 else residuals.rechunk((-1, "auto"))
        )
    if y is None:
        return History(None if X is None else columns.learn(X, "residuals"))
    base = None if X is None else columns.learn(X, "past_base")
    actuals = columns.learn(y, "past_actuals")
    if base is not None:
        require_same_rows(base, actuals, X, y)
    return History(base, actuals)


def require_same_rows(first: Array, second: Array, *sources: Any) -> None:
    if len(first) != len(second):
        raise ValueError(
            f"The forecasts have {len(first):,} rows but the actuals have {len(second):,}. "
            "Pass one row of each for every time step or cycle."
        )
    indexes = [source.index for source in sources if isinstance(source, pd.DataFrame)]
    if (
        len(indexes) == 2
        and not indexes[0].equals(indexes[1])
        and set(indexes[0]) == set(indexes[1])
    ):
        raise ValueError(
            "The forecasts and the actuals have the same index in different orders, and rows "
            "are paired by position. Call .sort_index() on both."
        )


@dataclass(frozen=True)
class Batch:
    """Rows to reconcile, in node order, with the keyword arguments of the call.

    `row` says which of the caller's `n_rows` each one stands for: draws repeat them, and
    wrappers pass on only some.
    """

    values: Array
    row: Array
    n_rows: int
    options: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(values: Array, **options: Any) -> "Batch":
        return Batch(values, np.arange(len(values)), len(values), options)

    def holding(self, values: Array) -> "Batch":
        return replace(self, values=values)

    def take(self, rows: Mask) -> "Batch":
        return replace(self, values=self.values[rows], row=self.row[rows])

    def per_row(self, table: Array, what: str) -> Array:
        """Line up a table that has one row, or one for each of the caller's."""
        if len(table) == 1:
            return table
        if len(table) != self.n_rows:
            raise ValueError(
                f"{what} has {len(table):,} rows but the forecasts have {self.n_rows:,}. "
                "Pass one for each row, or one for all."
            )
        return table[self.row]


def read_horizon(horizon: Any, n_rows: int) -> Array:
    """Read the step ahead of each row; by default 1, 2, ..."""
    if horizon is None:
        return np.arange(1, n_rows + 1)
    steps = read_numbers(horizon, "horizon")
    steps = np.full(n_rows, steps) if steps.ndim == 0 else steps
    if (
        steps.shape != (n_rows,)
        or not np.all(np.isfinite(steps) & (steps >= 1))
        or (steps % 1).any()
    ):
        raise ValueError(
            f"horizon must hold a whole number from 1 up for each of the {n_rows:,} rows; "
            f"got shape {steps.shape}, starting {steps.ravel()[:3].tolist()}."
        )
    return steps.astype(np.intp)


def read_probabilities(values: Any, what: str) -> Array:
    """Read one or more numbers strictly between 0 and 1."""
    given = np.atleast_1d(read_numbers(values, what))
    if given.ndim != 1 or not given.size or not np.all((given > 0) & (given < 1)):
        raise ValueError(f"{what} must be between 0 and 1, such as 0.9; got {values!r}.")
    return given


def read_draws(draws: Any, n_nodes: int, what: str = "draws") -> Array:
    """Read an array of shape (draws, rows, nodes). One of shape (draws, nodes) is a single row."""
    values = read_numbers(draws, what)
    if values.ndim not in (2, 3) or values.shape[-1] != n_nodes or not values.size:
        raise ValueError(
            f"{what} has shape {values.shape}, but must be ({what}, rows, nodes) or "
            f"({what}, nodes), with {counted(n_nodes, 'node')}, and not empty."
        )
    require_no_infinity(values, what)
    return values.reshape(len(values), -1, n_nodes)

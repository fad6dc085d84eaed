"""The methods by which users ask any reconciler with a distribution for its quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reconcile._frames import Table
from reconcile._typing import OptionValue, TableLike
from reconcile._validation import Batch, read_probabilities
from reconcile.linalg import Array, chunks, require_memory
from reconcile.reconcilers import Reconciler


class GivesIntervals(Reconciler):
    """A reconciler whose driver implements `quantiles`."""

    def predict_interval(
        self, base: TableLike, coverage: float = 0.9, **options: OptionValue
    ) -> tuple[Any, Any]:
        """Return `(lower, upper)`, each in the form of `base`. These ends do not add up.

        They are the quantiles at (1 − coverage) / 2 and (1 + coverage) / 2. `base` has shape
        (rows, nodes) or (nodes,). `options` are `std`, and those of the reconciler's `transform`.
        """
        (share,) = read_probabilities(coverage, "coverage")
        probabilities = np.array([1 - share, 1 + share]) / 2
        table, (lower, upper) = self._predict(base, probabilities, options)
        driver = self.driver
        return driver.restore(table, lower), driver.restore(table, upper)

    def predict_quantiles(
        self, base: TableLike, quantiles: ArrayLike, **options: OptionValue
    ) -> Array:
        """Return an array of shape (quantiles, rows, nodes), with nodes in the order of `base`."""
        probabilities = read_probabilities(quantiles, "quantiles")
        table, values = self._predict(base, probabilities, options)
        return in_callers_order(table, values)

    def _predict(
        self, base: TableLike, probabilities: Array, options: dict[str, OptionValue]
    ) -> tuple[Table, Array]:
        """Return `base` as it was read, and its (probabilities, rows, nodes) in node order."""
        table, batch = self._read(base, options)
        values = self.driver.quantiles(batch, probabilities)
        self._warn_of_gaps(values[0])
        return table, values

    def _read(self, base: TableLike, options: Mapping[str, OptionValue]) -> tuple[Table, Batch]:
        """Return `base` as it was read, and its rows in node order with their options."""
        driver = self.driver
        table = driver.columns.read(base, "base")
        return table, driver.read_batch(table.values, options, table.source)


def in_callers_order(table: Table, values: Array) -> Array:
    """Put the nodes of a (count, rows, nodes) result into the order of the caller's `table`.

    This overwrites `values`, since a second array of that size might not fit.
    """
    if table.positions is None:
        return values
    order = np.argsort(table.positions)
    for part in chunks(len(values), values[0].size, least=1):
        values[part] = values[part][..., order]
    return values


def require_stack(batch: Batch, count: int, for_work: int = 0) -> None:
    """Raise `MemoryError` unless `count` results for a batch fit, beside `for_work` more floats."""
    n_rows, n_nodes = batch.values.shape
    require_memory(
        count * n_rows * n_nodes + for_work,
        f"Making an array of {count:,} x {n_rows:,} x {n_nodes:,} values",
        "Ask for fewer, or pass fewer rows at a time.",
    )

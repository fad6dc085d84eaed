"""The rows that `transform` works on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from reconcile.linalg._arrays import Array, Mask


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

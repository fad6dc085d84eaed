"""Which entries of U and B are free, and which share a parameter."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg import Array, Sparse

DIAGONAL, WITHIN, CROSS = range(3)


class Layout(NamedTuple):
    """The non-zero entries of [U, B], which has a row for each of an order's `size` slots.

    Entry i is at (`rows[i]`, `columns[i]`) and holds parameter `parameter[i]`. U comes first.
    """

    size: int
    width: int
    rows: Array
    columns: Array
    parameter: Array

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.parameter.max()) + 1

    @property
    def is_cross(self) -> Array:
        return self.columns >= self.size

    @property
    def kinds(self) -> Array:
        """DIAGONAL, WITHIN or CROSS, for each parameter."""
        kinds = np.empty(self.count, dtype=int)
        kinds[self.parameter] = (self.rows != self.columns).astype(int) + self.is_cross
        return kinds

    def incidence(self) -> Sparse:
        """Return the matrix that sums over each parameter's entries."""
        entries = np.arange(len(self.rows))
        return sparse.csr_array((np.ones(len(entries)), (self.parameter, entries)))

    def matrices(self, values: Array) -> tuple[Array, Array]:
        """Return U and B."""
        both = np.zeros((self.size, self.width))
        both[self.rows, self.columns] = values[self.parameter]
        return both[:, : self.size], both[:, self.size :]

    def values(self, root: Array, loadings: Array) -> Array:
        """Return each parameter as the mean of its entries in U and B."""
        entries = np.hstack([root, loadings])[self.rows, self.columns]
        return np.bincount(self.parameter, entries) / np.bincount(self.parameter)

    def merged(self, target: Array) -> "Layout":
        """Give parameter i the label `target[i]`: equal labels share one, and −1 means zero."""
        labels = target[self.parameter]
        kept = labels >= 0
        parameter = np.unique(labels[kept], return_inverse=True)[1]
        return Layout(self.size, self.width, self.rows[kept], self.columns[kept], parameter)


def make_layout(order: Array, start: Array, band: int | None, reach: Any, crosses: bool) -> Layout:
    """Lay out the first order, among nodes that cover `order` periods from `start`."""
    size = int(np.sum(order == order[0]))
    lag = (start[:size] - start[:size, None]) // order[0]
    within = np.nonzero((lag >= 0) & (lag <= (np.inf if band is None else band)))
    finer, margin = order[size:], np.inf if reach is None else 0 if reach == "tied" else reach
    begins_in_time = start[size:] - margin * finer < start[:size, None] + order[0]
    ends_in_time = start[size:] + (1 + margin) * finer > start[:size, None]
    rows, columns = np.nonzero(begins_in_time & ends_in_time & crosses)
    shared = np.unique(-finer[columns], return_inverse=True)[1]
    cross = shared if reach == "tied" else np.arange(len(rows))
    return Layout(
        size,
        len(order),
        np.concatenate([within[0], rows]),
        np.concatenate([within[1], size + columns]),
        np.concatenate([np.arange(len(within[0])), len(within[0]) + cross]),
    )

"""Which entries of U and B are free, and which share a parameter."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.linalg import Array, Mask, Sparse

# The kinds of parameter.
DIAGONAL = 0  # On the diagonal of U.
WITHIN = 1  # Above it: relates two slots of one order.
CROSS = 2  # In B: relates a slot to one of a finer order.
KIND_NAMES = ("diagonal", "within", "cross")

ZERO = -1  # Stands in place of a parameter's number, where it is fixed at zero.


class Layout(NamedTuple):
    """The free entries of one order's matrix [U, B]. `make_layout` makes it.

    Attributes
    ----------
    size : int
        The number of slots of this order. U has shape (size, size).
    width : int
        That, plus the number of slots of all finer orders. [U, B] has shape (size, width).
    rows, columns : arrays of shape (entries,)
        The place of each free entry in [U, B]. Those of U come first.
    parameter : array of shape (entries,)
        The number of the parameter that each entry holds. Entries with the same number are tied.
    """

    size: int
    width: int
    rows: Array
    columns: Array
    parameter: Array

    @property
    def n_parameters(self) -> int:
        return int(self.parameter.max()) + 1

    @property
    def is_cross(self) -> Mask:
        """Whether each entry is in B."""
        return self.columns >= self.size

    @property
    def kinds(self) -> Array:
        """DIAGONAL, WITHIN or CROSS, for each parameter."""
        kind_of_entry = np.where(self.rows == self.columns, DIAGONAL, WITHIN)
        kind_of_entry[self.is_cross] = CROSS
        kinds = np.empty(self.n_parameters, dtype=int)
        kinds[self.parameter] = kind_of_entry
        return kinds

    def root_places(self) -> tuple[Array, Array]:
        """Return the rows and the columns of the free entries of U."""
        is_in_root = ~self.is_cross
        return self.rows[is_in_root], self.columns[is_in_root]

    def loading_places(self) -> tuple[Array, Array]:
        """Return the rows and the columns of the free entries of B, counted within B."""
        is_cross = self.is_cross
        return self.rows[is_cross], self.columns[is_cross] - self.size

    def incidence(self) -> Sparse:
        """Return the (parameters, entries) matrix that sums over each parameter's entries."""
        entries = np.arange(len(self.rows))
        return sparse.csr_array((np.ones(len(entries)), (self.parameter, entries)))

    def matrices(self, values: Array) -> tuple[Array, Array]:
        """Return U and B for `values` of shape (parameters,)."""
        joined = np.zeros((self.size, self.width))
        joined[self.rows, self.columns] = values[self.parameter]
        return joined[:, : self.size], joined[:, self.size :]

    def values(self, root: Array, loadings: Array) -> Array:
        """Return each parameter as the mean of its entries in U and B."""
        entries = np.hstack([root, loadings])[self.rows, self.columns]
        return np.bincount(self.parameter, entries) / np.bincount(self.parameter)

    def merged(self, labels: Array) -> "Layout":
        """Return a layout with fewer parameters, given a label for each of the present ones.

        Parameters with equal labels become one, and those labelled ZERO are dropped.
        """
        label_of_entry = labels[self.parameter]
        is_kept = label_of_entry != ZERO
        _, parameter = np.unique(label_of_entry[is_kept], return_inverse=True)
        return Layout(self.size, self.width, self.rows[is_kept], self.columns[is_kept], parameter)


def make_layout(
    orders: Array,
    starts: Array,
    within_band: int | None,
    cross_reach: int | str | None,
    cross_order: bool,
) -> Layout:
    """Lay out the coarsest order among some slots.

    Parameters
    ----------
    orders, starts : arrays of shape (slots,)
        How many of the finest periods each slot covers, and the first of them. Coarsest first.
    within_band, cross_reach, cross_order
        As in `WishartCovariance`.
    """
    size = int(np.sum(orders == orders[0]))

    lags = (starts[:size] - starts[:size, None]) // orders[0]
    is_free_in_root = lags >= 0
    if within_band is not None:
        is_free_in_root &= lags <= within_band
    root_rows, root_columns = np.nonzero(is_free_in_root)
    n_in_root = len(root_rows)

    is_free_in_loadings = _within_reach(orders, starts, size, cross_reach) & cross_order
    cross_rows, cross_columns = np.nonzero(is_free_in_loadings)
    if cross_reach == "tied":
        # One parameter for each finer order. The minus sign numbers them from the coarsest.
        _, cross_parameter = np.unique(-orders[size + cross_columns], return_inverse=True)
    else:
        cross_parameter = np.arange(len(cross_rows))

    return Layout(
        size=size,
        width=len(orders),
        rows=np.concatenate([root_rows, cross_rows]),
        columns=np.concatenate([root_columns, size + cross_columns]),
        parameter=np.concatenate([np.arange(n_in_root), n_in_root + cross_parameter]),
    )


def _within_reach(orders: Array, starts: Array, size: int, reach: int | str | None) -> Mask:
    """Tell which finer slots are near enough in time to each of the first `size` slots.

    A finer slot is, if the two overlap once it is widened by `reach` times its length on each side.
    The result has the shape of B.
    """
    if reach is None:
        return np.ones((size, len(orders) - size), dtype=bool)
    if isinstance(reach, str):  # "tied" keeps to the slots that overlap.
        reach = 0
    coarse_starts = starts[:size, None]
    coarse_ends = coarse_starts + orders[0]
    widened_starts = starts[size:] - reach * orders[size:]
    widened_ends = starts[size:] + (1 + reach) * orders[size:]
    return (widened_starts < coarse_ends) & (widened_ends > coarse_starts)

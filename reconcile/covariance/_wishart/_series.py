"""One series' model, fitted from the finest order up."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from reconcile.covariance._wishart._layout import Layout, make_layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.covariance._wishart._reduction import reduced
from reconcile.linalg import Array, is_definite


class Settings(NamedTuple):
    """The parameters of `WishartCovariance` that the fit of one series depends on."""

    within_band: int | None
    cross_reach: int | str | None
    cross_order: bool
    block_weight: float
    diagonal_weight: float
    reduce: bool
    significance: float
    bonferroni: bool


class SeriesFit(NamedTuple):
    """The fitted model of one series. `fit_series` makes it.

    Attributes
    ----------
    slots : array of shape (n,)
        The positions of the slots that vary. The others have no part in the model.
    moments : array of shape (n, n)
        The second moments V that it was fitted to, divided by `unit`².
    unit : float
        The root of the slots' mean variance. Fitting in this unit makes the result independent of
        the units of the data.
    layouts : list of Layout
        One for each order, coarsest first.
    values : list of arrays
        The parameters of each layout.
    """

    slots: Array
    moments: Array
    unit: float
    layouts: list[Layout]
    values: list[Array]

    @property
    def n_parameters(self) -> int:
        return sum(len(values) for values in self.values)

    def orders(self) -> Iterator[tuple[int, Layout, Array]]:
        """Yield each order's first position in `slots`, its layout and its parameters."""
        for layout, values in zip(self.layouts, self.values, strict=True):
            yield len(self.slots) - layout.width, layout, values

    def matrices(self) -> tuple[Array, Array]:
        """Return the block-diagonal U of all orders, and I + B, which takes innovations to errors.

        Both have shape (n, n).
        """
        root = np.zeros(self.moments.shape)
        mixing = np.eye(len(self.slots))
        for start, layout, values in self.orders():
            stop = start + layout.size
            order_root, loadings = layout.matrices(values)
            root[start:stop, start:stop] = order_root
            mixing[start:stop, stop:] = loadings
        return root, mixing

    def covariance(self) -> Array:
        """Return Σ = (I + B) (U U')⁻¹ (I + B)' in the units of the data, of shape (n, n)."""
        root, mixing = self.matrices()
        factor = self.unit * mixing @ np.linalg.inv(root).T
        return factor @ factor.T

    def loss(self) -> float:
        """Return (tr Σ⁻¹V + log det Σ) / 2 in the units of the data."""
        root, mixing = self.matrices()
        whitening = root.T @ np.linalg.inv(mixing)
        trace = np.sum((whitening @ self.moments) * whitening)
        return float(trace / 2 - np.log(root.diagonal() / self.unit).sum())


def fit_series(
    moments: Array, orders: Array, starts: Array, n_rows: int, settings: Settings
) -> SeriesFit | None:
    """Fit the model to one series, or return None if none of its slots varies.

    It raises a SingularError if the likelihood has no maximum.

    Parameters
    ----------
    moments : array of shape (slots, slots)
        The second moments of the series' errors.
    orders, starts : arrays of shape (slots,)
        How many of the finest periods each slot covers, and the first of them.
    n_rows : int
        The degrees of freedom of `moments`.
    settings : Settings
    """
    slots = np.flatnonzero(moments.diagonal() > 0)
    if not len(slots):
        return None
    mean_variance = moments.diagonal()[slots].mean()
    moments = moments[np.ix_(slots, slots)] / mean_variance
    shrunk = _shrunk(moments, orders[slots], settings)
    layouts = _layouts(orders[slots], starts[slots], settings)
    if settings.reduce:
        # Shrinkage biases the tests, so they use the unshrunk moments wherever those have a fit.
        has_full_rank = n_rows > len(slots) and is_definite(moments)
        tested_moments = moments if has_full_rank else shrunk
        layouts = _reduced_layouts(layouts, tested_moments, n_rows, settings)
    layouts, values = fit_orders(layouts, shrunk)
    return SeriesFit(slots, shrunk, float(np.sqrt(mean_variance)), layouts, values)


def _shrunk(moments: Array, orders: Array, settings: Settings) -> Array:
    """Return the weighted mean of V, of its blocks by order, and of its diagonal."""
    is_across_orders = orders[:, None] != orders
    share_kept = np.full(moments.shape, 1.0 - settings.diagonal_weight)
    share_kept[is_across_orders] -= settings.block_weight
    np.fill_diagonal(share_kept, 1.0)
    return moments * share_kept


def _layouts(orders: Array, starts: Array, settings: Settings) -> list[Layout]:
    """Return the layout of each order, coarsest first."""
    first_slots = np.flatnonzero(np.diff(orders, prepend=0))
    return [
        make_layout(
            orders[first:],
            starts[first:],
            settings.within_band,
            settings.cross_reach,
            settings.cross_order,
        )
        for first in first_slots
    ]


def _reduced_layouts(
    layouts: list[Layout], moments: Array, n_rows: int, settings: Settings
) -> list[Layout]:
    """Return the layouts without the parameters that the tests find no need for."""
    significance = settings.significance
    if settings.bonferroni:
        significance = significance / sum(layout.n_parameters for layout in layouts)
    simplify = partial(reduced, n_rows=n_rows, significance=significance)
    layouts, _ = fit_orders(layouts, moments, simplify)
    return layouts


def fit_orders(
    layouts: list[Layout],
    moments: Array,
    simplify: Callable[[Layout, Array], Layout] | None = None,
) -> tuple[list[Layout], list[Array]]:
    """Fit each order to (slots, slots) moments, from the finest up, with the finer ones fixed.

    `simplify(layout, moments)` may first replace an order's layout. The result has the layouts
    that were fitted and their parameters, both coarsest first.
    """
    moments = moments.copy()
    fitted_layouts: list[Layout] = []
    fitted_values: list[Array] = []
    for layout in reversed(layouts):
        order_moments = moments[-layout.width :, -layout.width :]
        if simplify is not None:
            layout = simplify(layout, order_moments)
        values = Likelihood(layout, order_moments).maximum()
        to_innovations(moments, layout, values)
        fitted_layouts.insert(0, layout)
        fitted_values.insert(0, values)
    return fitted_layouts, fitted_values


def to_innovations(moments: Array, layout: Layout, values: Array) -> None:
    """Turn the moments of one order's errors e into those of its innovations e − B u, in place.

    `moments` has shape (slots, slots). The finer orders must be turned already.
    """
    _, loadings = layout.matrices(values)
    start = len(moments) - layout.width
    this_order = slice(start, start + layout.size)
    finer = slice(start + layout.size, None)
    moments[this_order] -= loadings @ moments[finer]
    moments[:, this_order] -= moments[:, finer] @ loadings.T

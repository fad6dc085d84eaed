"""One series' model, fitted from the finest order up."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from reconcile.covariance._wishart._layout import Layout
from reconcile.covariance._wishart._likelihood import Likelihood
from reconcile.linalg import Array


class SeriesFit(NamedTuple):
    """The layouts and parameters of each order, coarsest first, for the second moments V.

    `nodes` are the slots that vary; the others have no part in the model. V is divided by `unit`².
    """

    nodes: Array
    moments: Array
    unit: float
    layouts: list[Layout]
    values: list[Array]

    def orders(self) -> Iterator[tuple[int, Layout, Array]]:
        """Yield each order's first slot, layout and parameters."""
        for layout, values in zip(self.layouts, self.values, strict=True):
            yield len(self.nodes) - layout.width, layout, values

    def matrices(self) -> tuple[Array, Array]:
        """Return the block-diagonal U, and I + B, which takes innovations to errors."""
        root, mixing = np.zeros(self.moments.shape), np.eye(len(self.nodes))
        for start, layout, values in self.orders():
            own = slice(start, start + layout.size)
            root[own, own], mixing[own, own.stop :] = layout.matrices(values)
        return root, mixing

    def covariance(self) -> Array:
        root, mixing = self.matrices()
        factor = self.unit * mixing @ np.linalg.inv(root).T
        return factor @ factor.T

    def loss(self) -> float:
        """Return (tr Σ⁻¹V + log det Σ) / 2 in the units of the data."""
        root, mixing = self.matrices()
        whiten = root.T @ np.linalg.inv(mixing)
        spread = np.sum((whiten @ self.moments) * whiten)
        return float(spread / 2 - np.log(root.diagonal() / self.unit).sum())


def fit_orders(
    layouts: list[Layout],
    moments: Array,
    select: Callable[[Layout, Array], Layout] | None = None,
) -> tuple[list[Layout], list[Array]]:
    """Fit each order with the finer ones fixed. `select` may first simplify its layout."""
    moments, chosen, values = moments.copy(), [], []
    for layout in reversed(layouts):
        own = moments[-layout.width :, -layout.width :]
        layout = layout if select is None else select(layout, own)
        chosen.append(layout)
        values.append(Likelihood(layout, own).maximum())
        to_innovations(moments, layout, values[-1])
    return chosen[::-1], values[::-1]


def to_innovations(moments: Array, layout: Layout, values: Array) -> None:
    """Replace one order's errors by its innovations, in place."""
    loadings, start = layout.matrices(values)[1], len(moments) - layout.width
    own, finer = slice(start, start + layout.size), slice(start + layout.size, None)
    moments[own] -= loadings @ moments[finer]
    moments[:, own] -= moments[:, finer] @ loadings.T

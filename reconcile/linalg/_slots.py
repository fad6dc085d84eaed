"""Operations on nodes that form a grid of series by temporal slots.

Node `series * width + slot` is that slot of that series, so an array of shape (nodes, k) can be
viewed as a grid of shape (series, width, k).
"""

from collections.abc import Callable, Iterable

import numpy as np

from reconcile.linalg._arrays import Array, Mask


def along_time(matrix: Array, grid: Array) -> Array:
    """Multiply every series of a (series, slots, k) grid by one (new slots, slots) matrix."""
    if grid.shape[2] == 1:  # One large product beats many matrix-vector ones.
        return (grid[:, :, 0] @ matrix.T)[:, :, None]
    return matrix @ grid


def by_slots(
    maps: Iterable[tuple[Array | slice, Callable[[Array], Array]]], columns: Array, width: int
) -> Array:
    """Apply a function across the series, for each group of slots.

    `maps` pairs each group with its function, which takes and returns (series, any) arrays. The
    groups must cover all `width` slots. `columns` and the result have shape (nodes, k).
    """
    n_series = len(columns) // width
    grid = columns.reshape(n_series, width, columns.shape[1])
    result = np.empty(grid.shape)
    for slots, across_series in maps:
        values = grid[:, slots]
        result[:, slots] = across_series(values.reshape(n_series, -1)).reshape(values.shape)
    return result.reshape(columns.shape)


def as_product(mask: Array, width: int) -> tuple[Mask, Mask] | None:
    """Split a mask of nodes into a mask of series and a mask of slots.

    Return None unless every series that is marked at all is marked in the same slots.
    """
    grid = mask.reshape(-1, width)
    series = grid.any(axis=1)
    slots = grid.any(axis=0)
    if grid.sum() != series.sum() * slots.sum():
        return None
    return series, slots

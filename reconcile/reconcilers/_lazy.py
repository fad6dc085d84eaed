"""Reconciles a Dask array block by block, without computing it."""

from dataclasses import replace
from typing import Any

import numpy as np

from reconcile._frames import require_no_infinity
from reconcile._validation import Batch, read_dask
from reconcile.linalg._arrays import Array


def lazily(fitted: Any, array: Any, what: str, options: dict[str, Any]) -> Any:
    """Handle "base", "residuals" or "draws", all as an array of (draws, rows, nodes)."""
    import dask

    n_nodes = fitted._fitted_columns().hierarchy.n_nodes
    given = read_dask(array, n_nodes, what, (2, 3) if what == "draws" else (1, 2))
    grid = (
        given[:, None] if what == "draws" and given.ndim == 2 else given[(None,) * (3 - given.ndim)]
    )
    batch = fitted._batch(np.empty((grid.shape[1], 0)), options)
    shared = dask.delayed((fitted, batch), traverse=False)  # One copy for all blocks.
    result = grid.rechunk(("auto" if len(grid.chunks[2]) > 1 else None,) * 2 + (-1,)).map_blocks(
        _on_block, shared, what, dtype=np.float64, meta=np.empty((0, 0, 0))
    )
    return result[:, 0] if what == "draws" and given.ndim == 2 else result[(0,) * (3 - given.ndim)]


def _on_block(block: Array, shared: tuple[Any, Batch], what: str, block_info: Any = None) -> Array:
    if not block.size:
        return block
    require_no_infinity(block, what)
    fitted, batch = shared
    rows = np.tile(np.arange(*block_info[0]["array-location"][1]), len(block))
    batch = replace(batch, values=block.reshape(-1, block.shape[2]), row=rows)
    if what == "residuals":
        return fitted._residuals_of(batch).reshape(block.shape)
    result = fitted._reconcile(batch)
    fitted._warn_of_gaps(result)
    return result.reshape(block.shape)

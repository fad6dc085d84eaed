"""Reconciles a Dask array block by block, without computing it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from reconcile._frames import require_no_infinity
from reconcile._typing import TableLike
from reconcile._validation import Batch, read_dask
from reconcile.linalg import Array

_Run = Callable[[Batch], Array]


def lazily(
    run: _Run, batch_of: Callable[[Array], Batch], array: TableLike, n_nodes: int, what: str
) -> Any:
    """Handle "base", "residuals" or "draws", all as an array of (draws, rows, nodes)."""
    import dask

    given = read_dask(array, n_nodes, what, (2, 3) if what == "draws" else (1, 2))
    grid = (
        given[:, None] if what == "draws" and given.ndim == 2 else given[(None,) * (3 - given.ndim)]
    )
    batch = batch_of(np.empty((grid.shape[1], 0)))
    shared = dask.delayed((run, batch), traverse=False)  # One copy for all blocks.
    result = grid.rechunk(("auto" if len(grid.chunks[2]) > 1 else None,) * 2 + (-1,)).map_blocks(
        _on_block, shared, what, dtype=np.float64, meta=np.empty((0, 0, 0))
    )
    return result[:, 0] if what == "draws" and given.ndim == 2 else result[(0,) * (3 - given.ndim)]


def _on_block(block: Array, shared: tuple[_Run, Batch], what: str, block_info: Any = None) -> Array:
    if not block.size:
        return block
    require_no_infinity(block, what)
    run, batch = shared
    rows = np.tile(np.arange(*block_info[0]["array-location"][1]), len(block))
    return run(replace(batch, values=block.reshape(-1, block.shape[2]), row=rows)).reshape(
        block.shape
    )

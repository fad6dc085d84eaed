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
    """Return a Dask array of the same shape, which calls `run` on each block when it is computed.

    Parameters
    ----------
    run : function of a Batch
        Returns its result, of shape (rows, nodes).
    batch_of : function of an array
        Reads the call's options for that array's rows.
    array : Dask array
        Of shape (nodes,) or (rows, nodes); for draws, (draws, nodes) or (draws, rows, nodes).
    n_nodes : int
    what : {"base", "residuals", "draws"}
    """
    import dask

    if what == "draws":
        given = read_dask(array, n_nodes, what, ndims=(2, 3))
    else:
        given = read_dask(array, n_nodes, what, ndims=(1, 2))

    # Every shape is handled as (draws, rows, nodes).
    add_axes: tuple[slice | None, ...]
    drop_axes: tuple[slice | int, ...]
    if what == "draws" and given.ndim == 2:
        add_axes = (slice(None), None)
        drop_axes = (slice(None), 0)
    else:
        add_axes = (None,) * (3 - given.ndim)
        drop_axes = (0,) * (3 - given.ndim)
    draws = given[add_axes]
    if len(draws.chunks[2]) > 1:
        draws = draws.rechunk(("auto", "auto", -1))  # Each block needs all the nodes.

    # This batch holds only the options. Each block puts in its own values.
    batch = batch_of(np.empty((draws.shape[1], 0)))
    shared = dask.delayed((run, batch), traverse=False)  # One copy for all blocks.
    result = draws.map_blocks(_run_block, shared, what, dtype=np.float64, meta=np.empty((0, 0, 0)))
    return result[drop_axes]


def _run_block(
    block: Array, shared: tuple[_Run, Batch], what: str, block_info: dict[int, Any] | None = None
) -> Array:
    """Reconcile one (draws, rows, nodes) block. Dask says in `block_info` where it lies."""
    if not block.size:
        return block
    assert block_info is not None
    require_no_infinity(block, what)
    run, batch = shared
    n_draws, _, n_nodes = block.shape
    first_row, end_row = block_info[0]["array-location"][1]
    row = np.tile(np.arange(first_row, end_row), n_draws)
    result = run(replace(batch, values=block.reshape(-1, n_nodes), row=row))
    return result.reshape(block.shape)

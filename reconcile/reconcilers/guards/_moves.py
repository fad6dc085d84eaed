"""The guard of every reconciler: a move that nothing in the row or the history explains."""

from collections.abc import Iterator

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Capabilities
from reconcile._validation import Batch, Columns
from reconcile.exceptions import ReconcileWarning, UnreliableWarning
from reconcile.linalg import Array, Constraints, map_rows
from reconcile.reconcilers.limits._limits import Limits

_ROWS = 32
_CACHED = 2**15  # Entries that stay in the processor's cache.
_PAST_ERRORS = 10
_DISAGREEMENTS = 3
_ROUNDING = 1e-8


def sample_of(rows: Array) -> Array:
    """Return a few rows, evenly spread."""
    return rows[:: -(-len(rows) // _ROWS)]


def largest_error(residuals: Array) -> float:
    sample = sample_of(residuals)
    return float(
        max(np.fmax.reduce(sample, None, initial=0.0), -np.fmin.reduce(sample, None, initial=0.0))
    )


def warn_of_wild_moves(
    batch: Batch,
    result: Array,
    past_error: float | None,
    can: Capabilities,
    limits: list[Limits | None],
    columns: Columns,
) -> None:
    """Warn of the row whose largest move is furthest beyond what explains it."""
    usual, moves = _PAST_ERRORS * (past_error or 0.0), _largest_moves(batch.values, result)
    if not len(far := np.flatnonzero(moves > usual)):
        return
    batch, result = batch.take(far), result[far]
    base = np.where(np.isnan(batch.values), result, batch.values)
    disagreement = _disagreement(columns.hierarchy.constraints, base)
    size = np.fmax.reduce(np.abs(base), axis=1)
    allowed = usual + _DISAGREEMENTS * disagreement + _ROUNDING * size
    # Shares and limits can move a forecast by its own size, though all adds up.
    has_hand = any(not one.is_hint and one.name in batch.options for one in can.options)
    if past_error is None or can.bounded or has_hand or not can.keeps_coherent:
        allowed += size + _DISAGREEMENTS * max(_demands(batch, base, can, limits), default=0.0)
    if not (excess := np.nan_to_num(moves[far] - allowed)).max() > 0:
        return
    row = int(excess.argmax())
    own = np.nan_to_num(np.abs(result[row] - base[row]))
    nodes = np.argsort(-own)[: np.count_nonzero(own > allowed[row])]
    message = (
        f"In row {batch.row[row]}, {columns.listed(nodes)} moved far further than the forecasts' "
        f"disagreement and the past errors explain: from {base[row, nodes[0]]:.6g} to "
        f"{result[row, nodes[0]]:.6g}. Look for a launch or a wild forecast, and use "
        "AutoReconciler, or MinT with robust=True."
    )
    warn(wild_row_warning(message, "wild_move", batch.row[row], nodes, columns, "robust"))


def wild_row_warning(
    message: str, kind: str, row: int, nodes: Array, columns: Columns, override: str
) -> UnreliableWarning:
    """Return the warning that `nodes`, by position, have wild results in the caller's `row`."""
    subject = columns.subject(nodes)
    return UnreliableWarning(message, kind=kind, subject=subject, override=override, row=int(row))


def names_a_wild_row(warning: ReconcileWarning) -> bool:
    """Tell whether a warning points to a wild row, so that `warn_of_wild_moves` adds nothing."""
    return warning.kind in ("wild_move", "wild_spread", "cancelling_shares")


def _largest_moves(base: Array, result: Array) -> Array:
    """One pass, in tiles: a table-sized difference would cost a good part of the solve."""
    n_rows, n_nodes = base.shape
    height, moves = max(_CACHED // max(n_nodes, 1), 1), np.zeros(n_rows)
    for top in range(0, n_rows, height):
        rows = slice(top, top + height)
        for left in range(0, n_nodes, _CACHED):
            tile = result[rows, left : left + _CACHED] - base[rows, left : left + _CACHED]
            moves[rows] = np.fmax(moves[rows], np.fmax.reduce(np.abs(tile, out=tile), axis=1))
    return moves


def _disagreement(sums: Constraints, base: Array) -> Array:
    """Return the sum of each row's gaps, in the units of the node that they could move most."""
    return sums.weight_ratio * np.nansum(np.abs(base - map_rows(sums.sum_up, base)), axis=1)


def _demands(
    batch: Batch, base: Array, can: Capabilities, limits: list[Limits | None]
) -> Iterator[float]:
    """Yield the total move that the limits ask for, and the size of each other option."""
    for own in filter(None, limits):
        yield float(np.nansum(np.abs(np.clip(base, *own.range(batch)) - base), axis=1).max())
    for option in can.options:
        if not option.is_hint and (values := batch.get(option)) is not None:
            sizes = np.abs(values, dtype=float).reshape(len(values), -1)
            yield float(sizes.sum(axis=1, where=np.isfinite(sizes)).max())

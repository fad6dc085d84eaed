"""The check of every reconciler: it warns of a move that nothing in the row or history explains.

A move is a result less its base forecast. It is explained if it is within the sum of:

- a multiple of the largest past error;
- a multiple of the row's gaps, and of how far it lies outside the reconciler's limits;
- where shares or limits may act, the row's largest forecast.
"""

import math

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Batch, Capabilities, Columns
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import SOLVER_ROUNDING, Array, Constraints, map_rows
from reconcile.reconcilers._limits import Limits

_SAMPLED_ROWS = 32  # The checks need only rough sizes, and must cost little beside the fit.
_CACHED = 2**15  # Entries that stay in the processor's cache.
# The largest past error comes from a sample, and errors grow with the horizon, so this is generous.
_PAST_ERRORS = 10
# Sharing out the gaps moves a node by up to about their sum. Correlations may add to that.
_DEMANDS = 3


def sample_of(rows: Array) -> Array:
    """Return a view of a few rows, evenly spread."""
    stride = math.ceil(len(rows) / _SAMPLED_ROWS)
    return rows[::stride]


def largest_error(residuals: Array) -> float:
    """Return the largest absolute value in a sample of (rows, nodes) residuals, ignoring NaN."""
    sample = sample_of(residuals)
    highest = np.fmax.reduce(sample, axis=None, initial=0.0)
    lowest = np.fmin.reduce(sample, axis=None, initial=0.0)
    return float(max(highest, -lowest))


def usual_error(residuals: Array) -> float:
    """Return the median of each row's largest absolute value, in a sample of the residuals."""
    sample = sample_of(residuals)
    sizes = np.fmax(np.fmax.reduce(sample, axis=1), -np.fmin.reduce(sample, axis=1))
    sizes = sizes[~np.isnan(sizes)]
    return float(np.median(sizes)) if len(sizes) else 0.0


def warn_of_wild_moves(
    batch: Batch,
    result: Array,
    past_error: float | None,
    capabilities: Capabilities,
    limits: list[Limits | None],
    columns: Columns,
) -> None:
    """Warn of the row whose largest move is furthest beyond what explains it.

    `result` has shape (rows, nodes). `past_error` is the `largest_error` of the history, if there
    was one, and `limits` are the reconciler's `final_limits`.
    """
    if any(option.name in batch.options and not option.is_hint for option in capabilities.options):
        return  # An override may ask for any move.
    usual_move = _PAST_ERRORS * (past_error or 0.0)
    largest_moves = _largest_moves(batch.values, result)
    far_rows = np.flatnonzero(largest_moves > usual_move)
    if not len(far_rows):
        return

    batch = batch.take(far_rows)
    result = result[far_rows]
    base = np.where(np.isnan(batch.values), result, batch.values)
    size = np.fmax.reduce(np.abs(base), axis=1)
    demands = _demands(batch.holding(base), columns.hierarchy.constraints, limits)
    allowed = usual_move + _DEMANDS * demands + SOLVER_ROUNDING * size
    if past_error is None or capabilities.bounded or not capabilities.keeps_coherent:
        allowed += size
    excess = np.nan_to_num(largest_moves[far_rows] - allowed)
    if excess.max() <= 0:
        return

    worst = int(excess.argmax())
    moves = np.nan_to_num(np.abs(result[worst] - base[worst]))
    n_wild = np.count_nonzero(moves > allowed[worst])
    nodes = np.argsort(-moves)[:n_wild]
    row = batch.row[worst]
    message = (
        f"In row {row}, {columns.listed(nodes)} moved far further than the forecasts' "
        f"disagreement and the past errors explain: from {base[worst, nodes[0]]:.6g} to "
        f"{result[worst, nodes[0]]:.6g}. Look for a launch or a wild forecast, and use "
        "AutoReconciler, or MinT with robust=True."
    )
    warn(wild_row_warning(message, "wild_move", row, nodes, columns, "robust"))


def wild_row_warning(
    message: str, kind: str, row: int, nodes: Array, columns: Columns, override: str
) -> UnreliableWarning:
    """Return the warning that `nodes`, by position, have wild results in the caller's `row`."""
    subject = columns.subject(nodes)
    return UnreliableWarning(message, kind=kind, subject=subject, override=override, row=int(row))


def _largest_moves(base: Array, result: Array) -> Array:
    """Return each row's largest absolute move, of shape (rows,), ignoring NaN.

    This goes tile by tile, since a table-sized difference would cost a good part of the solve.
    """
    n_rows, n_nodes = base.shape
    tile_height = max(_CACHED // max(n_nodes, 1), 1)
    largest = np.zeros(n_rows)
    for top in range(0, n_rows, tile_height):
        rows = slice(top, top + tile_height)
        for left in range(0, n_nodes, _CACHED):
            nodes = slice(left, left + _CACHED)
            moves = result[rows, nodes] - base[rows, nodes]
            np.abs(moves, out=moves)
            largest[rows] = np.fmax(largest[rows], np.fmax.reduce(moves, axis=1))
    return largest


def _demands(batch: Batch, constraints: Constraints, limits: list[Limits | None]) -> Array:
    """Return by row how far sums and limits ask the forecasts to move, in all."""
    base = batch.values
    # A gap counts in the units of the node that it could move most.
    demands = constraints.weight_ratio * np.abs(base - map_rows(constraints.sum_up, base))
    for known in filter(None, limits):
        demands += np.abs(base - np.clip(base, *known.range(batch)))
    return np.nansum(demands, axis=1)

"""The check of every reconciler: it warns of a move that nothing in the row or history explains.

A move is a result less its base forecast. It is explained if it is within the sum of:

- a multiple of the largest past error;
- a multiple of the row's disagreement, which is the sum of its gaps;
- where shares or limits may act, the row's largest forecast and a multiple of what they demand.
"""

import math

import numpy as np

from reconcile._messages import warn
from reconcile._steps import Capabilities
from reconcile._validation import Batch, Columns
from reconcile.exceptions import ReconcileWarning, UnreliableWarning
from reconcile.linalg import Array, Constraints, map_rows
from reconcile.reconcilers.limits._limits import Limits

_SAMPLED_ROWS = 32  # The checks need only rough sizes, and must cost little beside the fit.
_CACHED = 2**15  # Entries that stay in the processor's cache.
# The largest past error comes from a sample, and errors grow with the horizon, so this is generous.
_PAST_ERRORS = 10
# Sharing out the gaps moves a node by up to about their sum. Correlations may add to that.
_DISAGREEMENTS = 3
_ROUNDING = 1e-8  # A move below this share of the row's largest forecast is the solver's error.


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
    usual_move = _PAST_ERRORS * (past_error or 0.0)
    largest_moves = _largest_moves(batch.values, result)
    far_rows = np.flatnonzero(largest_moves > usual_move)
    if not len(far_rows):
        return

    batch = batch.take(far_rows)
    result = result[far_rows]
    base = np.where(np.isnan(batch.values), result, batch.values)
    disagreement = _disagreement(columns.hierarchy.constraints, base)
    size = np.fmax.reduce(np.abs(base), axis=1)
    allowed = usual_move + _DISAGREEMENTS * disagreement + _ROUNDING * size
    if past_error is None or _may_move_coherent_rows(batch, capabilities):
        allowed += size + _DISAGREEMENTS * _largest_demand(batch, base, capabilities, limits)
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


def names_a_wild_row(warning: ReconcileWarning) -> bool:
    """Tell whether a warning points to a wild row, so that `warn_of_wild_moves` adds nothing."""
    return warning.kind in ("wild_move", "wild_spread", "cancelling_shares")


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


def _disagreement(constraints: Constraints, base: Array) -> Array:
    """Return the sum of each row's gaps, in the units of the node that they could move most."""
    gaps = np.abs(base - map_rows(constraints.sum_up, base))
    return constraints.weight_ratio * np.nansum(gaps, axis=1)


def _may_move_coherent_rows(batch: Batch, capabilities: Capabilities) -> bool:
    """Tell whether shares or limits may move a forecast by its own size, though all adds up."""
    if capabilities.bounded or not capabilities.keeps_coherent:
        return True
    return any(
        option.name in batch.options for option in capabilities.options if not option.is_hint
    )


def _largest_demand(
    batch: Batch, base: Array, capabilities: Capabilities, limits: list[Limits | None]
) -> float:
    """Return the most that limits ask any row to move in all, or that an option's values sum to."""
    demands = [0.0]
    for member_limits in limits:
        if member_limits is None:
            continue
        demands.append(_largest_row_sum(np.clip(base, *member_limits.range(batch)) - base))
    for option in capabilities.options:
        if option.is_hint:
            continue
        values = batch.get(option)
        if values is not None:
            sizes = np.abs(values, dtype=float).reshape(len(values), -1)
            demands.append(float(sizes.sum(axis=1, where=np.isfinite(sizes)).max()))
    return max(demands)


def _largest_row_sum(moves: Array) -> float:
    """Return the largest sum of a row's absolute values, ignoring NaN. It overwrites `moves`."""
    np.abs(moves, out=moves)
    return float(np.nansum(moves, axis=1).max())

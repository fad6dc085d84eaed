"""Builds the frame of `explain`, which says why one forecast moved.

A row is the sum of its bottom forecasts, plus a gap at each upper node. A linear map M takes each
gap to the node in proportion to one row of M, which a single transposed product gives. So the gap
at j moves node i by (M − I)[i, j] × gap[j].
"""

import numpy as np
import pandas as pd

from reconcile._steps import Causes, Columns
from reconcile.linalg import LAST_DIGITS, Array, Constraints, DiagonalMatrix, Solver, has_gaps

# The other causes are differences of results, so they also hold the solver's error. Below this
# share of the terms that went into the result, they are not listed.
_SOLVER_ERROR = 1e-10


def completed(constraints: Constraints, base: Array, result: Array) -> Array:
    """Fill the NaN in a row of base forecasts, with values that add no disagreement of their own.

    A bottom node takes its `result`, and an upper node the sum of its bottom nodes. All three rows
    have shape (nodes,).
    """
    if not has_gaps(base):
        return base
    if has_gaps(result):
        # Any values that add up will do, so the nodes that are free are set to zero.
        is_free = constraints.completion(~np.isnan(result))
        result = np.where(is_free, 0.0, result)
        solver = Solver(constraints, DiagonalMatrix(constraints.sizes()))
        result = solver.project(result[None])[0]
    is_missing = np.isnan(base)
    filled = np.where(is_missing, result, base)
    summed = constraints.sum_up(filled[:, None])[:, 0]
    return np.where(is_missing, summed, base)


def explanation(
    columns: Columns, base: Array, result: Array, node: int, causes: Causes
) -> pd.DataFrame:
    """Return a frame of `cause` and `change`, largest first, that sums to the move of one node.

    `base` and `result` have shape (nodes,), and `causes` accounts for `result[node]`.
    """
    constraints = columns.hierarchy.constraints
    filled = completed(constraints, base, result)
    by_gap = _effects(causes.pull, node) * _gaps(constraints, filled)
    sources = np.flatnonzero(by_gap)
    changes = by_gap[sources]

    by_method = result[node] - base[node] - changes.sum() - causes.guard - causes.limits
    noise = _SOLVER_ERROR * (np.abs(causes.pull) @ np.abs(filled) + abs(result[node]))
    others = {"limits": causes.limits, "guard": causes.guard, "method": by_method}
    others = {name: change for name, change in others.items() if abs(change) > noise}

    names = columns.names
    source_names = [names[source] for source in sources.tolist()]
    table = pd.DataFrame(
        {"cause": [*source_names, *others], "change": np.append(changes, list(others.values()))}
    )
    return table.sort_values(
        "change", key=np.abs, ascending=False, kind="stable", ignore_index=True
    )


def _gaps(constraints: Constraints, base: Array) -> Array:
    """Return each node's forecast less the sum of its bottom nodes', of shape (nodes,)."""
    summed, size = constraints.sum_up(np.column_stack([base, np.abs(base)])).T
    gaps = base - summed
    return np.where(np.abs(gaps) > LAST_DIGITS * np.abs(size), gaps, 0.0)


def _effects(pull: Array, node: int) -> Array:
    """Return a node's row of M − I, given its row of M: how far a unit gap at each moves it."""
    effects = pull.copy()
    effects[node] -= 1.0
    effects[np.abs(effects) <= LAST_DIGITS * np.abs(effects).max()] = 0.0
    return effects

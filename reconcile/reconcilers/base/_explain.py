"""Why one forecast moved.

A row is the sum of its bottom forecasts, plus a gap at each upper node. A linear map takes each gap
to the node in proportion to one row of M, which a single transposed product gives.
"""

import numpy as np
import pandas as pd

from reconcile._steps import Causes
from reconcile._validation import Columns
from reconcile.linalg import Array, Constraints, DiagonalMatrix, Solver, has_gaps

_ROUNDING = 1e-10


def completed(constraints: Constraints, base: Array, result: Array) -> Array:
    """Give nodes with no forecast values that add no disagreement of their own."""
    if not has_gaps(base):
        return base
    if has_gaps(result):
        result = np.where(constraints.completion(~np.isnan(result)), 0.0, result)
        result = Solver(constraints, DiagonalMatrix(constraints.sizes())).project(result[None])[0]
    filled = np.where(np.isnan(base), result, base)
    return np.where(np.isnan(base), constraints.sum_up(filled[:, None])[:, 0], base)


def explanation(
    columns: Columns, base: Array, result: Array, node: int, causes: Causes
) -> pd.DataFrame:
    sums = columns.hierarchy.constraints
    filled = completed(sums, base, result)
    summed, size = sums.sum_up(np.column_stack([filled, np.abs(filled)])).T
    gaps = np.where(np.abs(filled - summed) > 1e-14 * np.abs(size), filled - summed, 0.0)
    effects = causes.pull.copy()
    effects[node] -= 1.0
    effects[np.abs(effects) <= 1e-14 * np.abs(effects).max()] = 0.0
    at = np.flatnonzero(effects * gaps)
    changes = (effects * gaps)[at]
    rest = result[node] - base[node] - changes.sum() - causes.guard - causes.limits
    noise = _ROUNDING * (np.abs(causes.pull) @ np.abs(filled) + abs(result[node]))
    others = {"limits": causes.limits, "guard": causes.guard, "method": rest}
    others = {name: change for name, change in others.items() if abs(change) > noise}
    names = columns.names
    table = pd.DataFrame(
        {
            "cause": [*(names[one] for one in at.tolist()), *others],
            "change": np.append(changes, list(others.values())),
        }
    )
    return table.sort_values(
        "change", key=np.abs, ascending=False, kind="stable", ignore_index=True
    )

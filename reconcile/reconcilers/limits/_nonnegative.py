"""The choices of `nonnegative`, and its two heuristics: "clip" and "kann"."""

import numpy as np

from reconcile._messages import require_choice, warn
from reconcile.exceptions import ConvergenceError
from reconcile.linalg import Array, Constraints, Solver, map_rows
from reconcile.reconcilers.guards._stopped_early import StoppedEarlyWarning

# A limit that is missed by less than this share of the row's largest value is met but for rounding.
ROUNDING = 1e-10
_KANN_STEPS = 2000  # It only bounds the time. Each step costs a projection.
_DIVERGED = 1e3  # A shortfall of this many times the row's largest value is growing, not settling.


def read_nonnegative(nonnegative: bool | str) -> bool | str:
    """Return False, True, "clip" or "kann", or raise. The case of a name does not matter."""
    if isinstance(nonnegative, str):
        nonnegative = nonnegative.lower()
    require_choice("nonnegative", nonnegative, (False, True, "clip", "kann"))
    if isinstance(nonnegative, str):
        return nonnegative
    return bool(nonnegative)


def clip_bottom(constraints: Constraints, rows: Array) -> Array:
    """Zero the negative bottom values of (rows, nodes) that add up, and sum up again."""

    def clip(columns: Array) -> Array:
        bottom = columns[constraints.bottom]
        summed = constraints.complete(np.maximum(bottom, 0.0))
        if not np.isnan(bottom).any():
            return summed
        # A sum may be known though some of its parts are not. It rises by what the others do.
        lifted = columns + constraints.complete(np.fmax(-bottom, 0.0))
        return np.where(np.isnan(summed), lifted, summed)

    return map_rows(clip, rows)


def redistribute_shortfall(solver: Solver, rows: Array) -> Array:
    """Repeat y ← y + M max(−y, 0), for the solver's projection M, until nothing is negative.

    This is "kann", the heuristic of Kourentzes and Athanasopoulos. The (rows, nodes) add up
    already. They are changed in place, and returned.
    """
    sizes = np.fmax.reduce(np.abs(rows), axis=1)
    running = np.arange(len(rows))
    for _ in range(_KANN_STEPS):
        shortfall = np.fmax(-rows[running], 0.0)
        largest = shortfall.max(axis=1)
        diverged = running[largest > _DIVERGED * sizes[running]]
        if len(diverged):
            raise ConvergenceError(
                f"nonnegative='kann' diverges in row {diverged[0]}. Use nonnegative=True."
            )
        is_short = largest > ROUNDING * sizes[running]
        if not is_short.any():
            return rows
        running = running[is_short]
        rows[running] += solver.project(shortfall[is_short])
    message = (
        f"nonnegative='kann' had not settled after {_KANN_STEPS} steps, so what was left is "
        "clipped. Use nonnegative=True."
    )
    warn(StoppedEarlyWarning(message, kind="stopped_early", override="nonnegative"))
    return rows

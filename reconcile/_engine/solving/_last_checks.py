"""What is checked of every result, whichever reconciler made it."""

import numpy as np

from reconcile._engine.windows._grid import Grid
from reconcile._messages import advice, setting, warn
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import SOLVER_ROUNDING, Array, Mask, has_gaps, map_rows
from reconcile.reconcilers import Reconciler

ROUNDING_OF_LARGEST = 1e-12  # For a sum whose own parts are all zero.


def check_result(result: Array, grid: Grid, output: str, fitted: Reconciler) -> None:
    """Warn of the rows of a (windows, nodes) `result` that have no value, or do not add up."""
    if has_gaps(result) and (is_gap := np.isnan(grid.long(result))).any():
        count = int(is_gap.sum())
        text = (
            f"The other forecasts do not determine {count:,} of {output!r}, such as "
            f"{grid.rows.text(int(is_gap.argmax()))}."
        )
        warn(UnreliableWarning(text, kind="undetermined", subject=output, count=count))

    is_off = grid.long(unlike_their_parts(result, fitted))
    if is_off.any():
        count = int(is_off.sum())
        text = (
            f"{count:,} rows of {output!r} are not the sums of their parts, such as "
            f"{grid.rows.text(int(is_off.argmax()))}, because {type(fitted).__name__} enforces "
            "only some of the sums."
            + advice(" Drop ", setting("along"), ", or add a step for the other side.")
        )
        warn(UnreliableWarning(text, kind="incoherent", subject=output, count=count))


def unlike_their_parts(result: Array, fitted: Reconciler) -> Mask:
    """Mark the cells of a (windows, nodes) `result` that are not the sums of their parts."""
    sum_up = fitted.hierarchy_.constraints.sum_up
    gaps = np.abs(result - map_rows(sum_up, result))
    size = map_rows(sum_up, np.abs(result))
    allowed = SOLVER_ROUNDING * np.abs(size) + ROUNDING_OF_LARGEST * np.fmax.reduce(size, axis=None)
    return gaps > allowed

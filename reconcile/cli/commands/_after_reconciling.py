"""What `run` does once a file is reconciled: it moves intervals, and points to odd results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._reading import NamedIntervals, base_intervals
from reconcile.cli._wording import plain_number
from reconcile.cli.results import Outcome
from reconcile.exceptions import AssumptionWarning, UnreliableWarning
from reconcile.hierarchy import NULL
from reconcile.linalg import Array

_ROUNDING = 1e-12  # Of the largest forecast.
_NAMED_CELLS = 5


def moved_intervals(
    outcome: Outcome, table: pd.DataFrame, named: NamedIntervals
) -> Mapping[str, Array]:
    """Return the ends of the file's own intervals, scaled as their forecasts were.

    A forecast that was not above zero, or is below it now, shifts its interval instead.
    """
    moved = {}
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        is_scaled = (before > 0) & (after >= 0)
        scale = np.divide(after, before, out=np.ones(len(before)), where=is_scaled)
        is_kept = (after == before) | np.isnan(after - before)
        for interval in base_intervals(model, list(table.columns), named):
            for name in set(interval.ends) - set(outcome.columns):
                end = table[name].to_numpy(dtype=np.float64)
                moved[name] = np.where(is_kept, end, after + scale * (end - before))
    return dict(sorted(moved.items()))


def warn_of_filled_blanks(outcome: Outcome) -> None:
    """A blank is free to take its branch's whole gap, which is wrong if it stood for nothing."""
    rows = outcome.rows
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        filled = np.flatnonzero(np.isnan(before) & ~np.isnan(after))
        if not len(filled):
            continue
        # Blank totals come last, since they are mostly meant to be summed.
        n_blank_keys = (rows.keys.codes[:, rows.series[filled]] == NULL).sum(axis=0)
        named = filled[np.lexsort((-np.abs(after[filled]), n_blank_keys))][:_NAMED_CELLS]
        cells = "; ".join(f"{rows.text(row)} is now {plain_number(after[row])}" for row in named)
        if len(filled) > len(named):
            cells += f"; and {len(filled) - len(named):,} more"
        text = (
            f"{model!r} has {counted(len(filled), 'blank')}. A blank means unknown, and takes "
            f"whatever makes the totals add up: {cells}. Type 0 where there is none, as for a line "
            "that has not launched."
        )
        warn(AssumptionWarning(text, kind="filled_blanks", subject=model))


def new_negatives(outcome: Outcome) -> dict[str, Array]:
    """Return, for each model that has any, the rows whose forecasts have turned negative."""
    found = {}
    for model, before in outcome.base.items():
        rounding = _ROUNDING * np.fmax.reduce(np.abs(before), initial=0.0)
        rows = np.flatnonzero((before >= 0) & (outcome.columns[model] < -rounding))
        if len(rows):
            found[model] = rows
    return found


def warn_of_new_negatives(outcome: Outcome) -> None:
    """Name what an equal share of a gap has done to the small series."""
    for model, rows in new_negatives(outcome).items():
        after = outcome.columns[model]
        worst = rows[after[rows].argmin()]
        text = (
            f"{counted(len(rows), 'forecast')} in {model!r} turned negative, such as "
            f"{outcome.rows.text(worst)}, from {plain_number(outcome.base[model][worst])} to "
            f"{plain_number(after[worst])}. Small and large series take the same share of a gap; "
            "--method size shares it pro rata."
        )
        warn(UnreliableWarning(text, kind="turned_negative", subject=model, override="--method"))

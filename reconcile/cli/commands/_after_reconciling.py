"""What `run` does once a file is reconciled: it moves intervals, and points to odd results."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._schema import NamedIntervals, base_intervals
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


def has_new_negatives(outcome: Outcome) -> bool:
    return any(
        (_is_negative(outcome, model) & (before >= 0)).any()
        for model, before in outcome.base.items()
    )


def _is_negative(outcome: Outcome, model: str) -> Array:
    rounding = _ROUNDING * np.fmax.reduce(np.abs(outcome.base[model]), initial=0.0)
    return outcome.columns[model] < -rounding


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


def warn_of_new_negatives(outcome: Outcome, *, shares_equally: bool) -> None:
    """A blank may take a negative gap. So may a small series, if the method `shares_equally`."""
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        is_blank = np.isnan(before)
        is_watched = is_blank | ((before >= 0) & shares_equally)
        rows = np.flatnonzero(is_watched & _is_negative(outcome, model))
        if not len(rows):
            continue
        worst = rows[after[rows].argmin()]
        start = "a blank" if is_blank[worst] else plain_number(before[worst])
        text = (
            f"{counted(len(rows), 'forecast')} in {model!r} turned negative, such as "
            f"{outcome.rows.text(worst)}, from {start} to {plain_number(after[worst])}."
        )
        override = None
        if not is_blank[rows].all():
            text += (
                " Small and large series take the same share of a gap; --method size shares it "
                "pro rata."
            )
            override = "--method"
        warn(UnreliableWarning(text, kind="turned_negative", subject=model, override=override))

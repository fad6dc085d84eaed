"""What `run` does for a file that came with no past errors, once it is reconciled."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import counted, warn
from reconcile._schema import NamedIntervals, base_intervals
from reconcile.cli._wording import plain_number
from reconcile.cli.results import Outcome
from reconcile.exceptions import UnreliableWarning
from reconcile.linalg import Array

_ROUNDING = 1e-12  # Of the largest forecast.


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
    return any(len(_turned_negative(outcome, model)) for model in outcome.models)


def _turned_negative(outcome: Outcome, model: str) -> Array:
    before = outcome.base[model]
    rounding = _ROUNDING * np.fmax.reduce(np.abs(before), initial=0.0)
    return np.flatnonzero((before >= 0) & (outcome.columns[model] < -rounding))


def warn_of_new_negatives(outcome: Outcome) -> None:
    """`struc` gives each series the same share of a gap, which may be more than a small one has."""
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        rows = _turned_negative(outcome, model)
        if len(rows):
            worst = rows[after[rows].argmin()]
            text = (
                f"{counted(len(rows), 'forecast')} in {model!r} turned negative, such as "
                f"{outcome.rows.text(worst)}, from {plain_number(before[worst])} to "
                f"{plain_number(after[worst])}. Small and large series take the same share of a "
                "gap; --method size shares it pro rata."
            )
            warn(
                UnreliableWarning(text, kind="turned_negative", subject=model, override="--method")
            )

"""How far forecasts moved, and why, as a reader would like it said."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile.cli.results._outcome import Outcome
from reconcile.linalg import ROUNDING, Array
from reconcile.metrics import ratio

_MOST_CHANGES = 200
_CAUSES_IN_WORDS = {
    "limits": "limits and overrides",
    "plan": "the plan",
    "guard": "a wild forecast or a launch, kept from spreading",
    "method": "the method's own rule, whatever the gaps",
}


def changes_of(before: Array, after: Array) -> Array:
    """Return after − before, with 0 where either is missing, or the change is only rounding."""
    changes = np.nan_to_num(after - before)
    changes[np.abs(changes) <= ROUNDING * np.abs(before)] = 0.0
    return changes


def largest_changes(outcome: Outcome, labels: pd.DataFrame) -> pd.DataFrame:
    """List the forecasts that moved most, each after the `labels` of its row."""
    tables = []
    all_sizes = []
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        changes = changes_of(before, after)
        rows = _largest_first(np.abs(changes))
        numbers = {
            "column": model,
            "base": before[rows],
            "reconciled": after[rows],
            "change": changes[rows],
            "change, %": 100 * ratio(changes[rows], np.abs(before[rows])),
        }
        row_labels = labels.iloc[rows].reset_index(drop=True)
        tables.append(pd.concat([row_labels, pd.DataFrame(numbers)], axis=1))
        all_sizes.append(np.abs(changes[rows]))
    return pd.concat(tables).iloc[_largest_first(np.concatenate(all_sizes))]


def plain_causes(
    causes: pd.DataFrame, most: int, label_of: Callable[[str], str] = str
) -> list[tuple[str, float]]:
    """Put the first causes of an explanation in words, each with its change, and sum the rest.

    `label_of` may reword the name of a series that is a cause.
    """
    plain = []
    for cause, change in causes[:most].itertuples(index=False):
        if cause in _CAUSES_IN_WORDS:
            plain.append((_CAUSES_IN_WORDS[cause], change))
        else:
            plain.append((f"{label_of(cause)} disagreed with the sum of its parts", change))
    rest = causes[most:]
    if len(rest):
        plain.append((counted(len(rest), "smaller cause"), rest["change"].sum()))
    return plain


def _largest_first(sizes: Array) -> Array:
    """Return the positions of the largest sizes that are not zero."""
    positions = np.argsort(-sizes, kind="stable")[:_MOST_CHANGES]
    return positions[sizes[positions] > 0]

"""Looks for subtotals that nothing marks as such, and that would count twice."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._messages import silenced, warn
from reconcile.cli._options import Reading
from reconcile.cli._sums import Sums, placed
from reconcile.cli.files._sheet import folded
from reconcile.exceptions import AssumptionWarning
from reconcile.linalg import Array

# Parts that are counted twice sum to twice their total, give or take what forecasts disagree by.
_COUNTED_TWICE = 1.7
# How Excel heads the one key column of a pivot table in compact form, after `folded`.
_COMPACT_HEADERS = (
    "rowlabels",
    "zeilenbeschriftungen",
    "étiquettesdelignes",
    "etiquetasdefila",
    "行ラベル",
)
_ADVICE = "Give each level a column, as Excel's Report Layout > Show in Tabular Form does."


def look_for_hidden_subtotals(
    file: str, table: pd.DataFrame, values: Array, reading: Reading
) -> None:
    """Warn or raise if the parts sum to about twice their total.

    `table` has the keys and times of a long table, and `values`, of shape (n_rows,), its numbers.
    """
    is_compact = any(folded(name) in _COMPACT_HEADERS for name in reading.keys)
    ratio = _parts_over_total(table, values, reading)
    if ratio >= _COUNTED_TWICE:
        found = f"{file}: on the first date, the parts sum to {ratio:.1f} times their total."
        if is_compact:
            raise ValueError(
                f"{found} A compact pivot table mixes its levels in one column. {_ADVICE}"
            )
        text = f"{found} If some of them are subtotals, end their names in ' Total'."
    elif is_compact and ratio == 0:
        text = f"{file}: each row counts as a series of its own. Are some subtotals? {_ADVICE}"
    else:
        return
    warn(AssumptionWarning(text, kind="hidden_subtotals", subject=reading.keys, file=file))


def _parts_over_total(table: pd.DataFrame, values: Array, reading: Reading) -> float:
    """Divide the parts of the first date's largest total by that total. It is 0 with no total."""
    times = table[reading.time]
    is_first_date = (times == times.iloc[0]).to_numpy()
    ratio = 0.0
    with suppress(ValueError), silenced():  # The command itself reports what is wrong with a table.
        for _, grid, hierarchy in placed(table[is_first_date], reading):
            sums = Sums.of(grid, hierarchy, values[is_first_date])
            largest = np.where(sums.is_checked, sums.size, -1).argmax()
            if sums.is_checked[largest] and sums.value[largest] > 0:
                ratio = max(ratio, sums.summed[largest] / sums.value[largest])
    return ratio

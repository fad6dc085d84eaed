"""Subtotals that nothing marks as such, and that would count twice."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._messages import silenced, warn
from reconcile.cli._options import Reading
from reconcile.cli._sums import Sums, placed
from reconcile.cli.files._sheets import folded
from reconcile.linalg import Array

_TWICE = 1.7  # Counted twice, give or take what forecasts disagree by.
_COMPACT = (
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
    """Compare the largest total of the first date with its parts."""
    is_compact = any(folded(name) in _COMPACT for name in reading.keys)
    is_first, times = (table[reading.time] == table[reading.time].iloc[0]).to_numpy(), 0.0
    with suppress(ValueError), silenced():
        for _, grid, hierarchy in placed(table[is_first], reading):
            sums = Sums.of(grid, hierarchy, values[is_first])
            top = np.where(sums.is_checked, sums.size, -1).argmax()
            if sums.is_checked[top] and sums.value[top] > 0:
                times = max(times, sums.summed[top] / sums.value[top])
    found = f"{file}: on the first date, the parts sum to {times:.1f} times their total."
    if is_compact and times >= _TWICE:
        raise ValueError(f"{found} A compact pivot table mixes its levels in one column. {_ADVICE}")
    if times >= _TWICE:
        warn(f"{found} If some of them are subtotals, end their names in ' Total'.")
    elif is_compact and not times:
        warn(f"{file}: each row counts as a series of its own. Are some subtotals? {_ADVICE}")

"""Looks for subtotals that nothing marks as such, and that would count twice."""

from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._messages import silenced, warn
from reconcile._schema import as_frame
from reconcile.cli._options import Reading
from reconcile.cli._schemas import table_schema
from reconcile.cli._sums import Sums, windows_of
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
    file: str, table: pd.DataFrame, values: Array, reading: Reading, *, are_sales: bool
) -> None:
    """Warn or raise if the parts sum to about twice their total.

    `table` has the keys and times of a long table, and `values`, of shape (n_rows,), its numbers.
    """
    is_compact = any(folded(name) in _COMPACT_HEADERS for name in reading.keys)
    # A "Total" that is far from the sum of the others may be a brand, but not in a pivot table.
    ratio = _parts_over_total(
        table, values, reading, asks_numbers=not is_compact, are_sales=are_sales
    )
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


def _parts_over_total(
    table: pd.DataFrame, values: Array, reading: Reading, *, asks_numbers: bool, are_sales: bool
) -> float:
    """Divide the parts of the first date's largest total by that total. It is 0 with no total.

    With `asks_numbers`, the values may show that a word such as "Total" is the name of a series.
    """
    times = table[reading.time]
    is_first_date = (times == times.iloc[0]).to_numpy()
    table = table[is_first_date]
    values = values[is_first_date]
    evidence = values if asks_numbers else None
    ratio = 0.0
    with suppress(ValueError), silenced():  # The command itself reports what is wrong with a table.
        schema = table_schema(reading, table)
        schema, rows = schema.settle(as_frame(table), evidence, is_history=are_sales)
        for _, windows in windows_of(schema, rows):
            sums = Sums.of(windows.grid, windows.hierarchy, values)
            largest = np.where(sums.is_checked, sums.size, -1).argmax()
            if sums.is_checked[largest] and sums.value[largest] > 0:
                ratio = max(ratio, sums.summed[largest] / sums.value[largest])
    return ratio

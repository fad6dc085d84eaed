"""Turns a long table of results into one with the periods across the columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from reconcile._messages import shown
from reconcile._reading.time import Grain, Period, RowTimes
from reconcile.cli.files import wide_suffix
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array


def wide_table(keys: pd.DataFrame, times: RowTimes, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Return a row for each distinct row of `keys`. All arguments have the long table's rows.

    The first of the `columns` stands under the periods' own names. Each other gets further columns,
    such as "2025-01-01-lo-80".
    """
    if times.has_orders or times.end is not None or len(times.origins().values) > 1:
        raise ValueError(
            "--layout wide has one header for each period, which cannot show orders, last days or "
            "cutoffs. Leave it out."
        )
    line_of_row = keys.groupby(list(keys), dropna=False, sort=False).ngroup().to_numpy()
    period_of_row, headers = _periods(times)
    lines = keys.iloc[first_rows(line_of_row)].reset_index(drop=True)
    blocks = [lines]
    first = next(iter(columns))
    for name, values in columns.items():
        block = np.full((len(lines), len(headers)), np.nan)
        block[line_of_row, period_of_row] = values
        names = [header + wide_suffix(name, first) for header in headers]
        blocks.append(pd.DataFrame(block, columns=names))
    return pd.concat(blocks, axis=1)


def _periods(times: RowTimes) -> tuple[Array, list[str]]:
    """Return each row's period, and their headers: the finest first, and then in time order."""
    kinds = times.kinds()
    period_of_row = group_ids(np.array([kinds.codes, times.date.codes]))
    examples = first_rows(period_of_row)
    dates = times.date.values[times.date.codes[examples]]
    headers = list(map(shown, dates))
    lengths = np.zeros(len(examples))
    if len(kinds.values) > 1:
        grains = [Grain.of(label) for label in kinds.values[kinds.codes[examples]]]
        lengths = np.array([grain.length.total_seconds() for grain in grains])
        for period, grain in enumerate(grains):
            # A plain date would be read back as a day.
            if grain.months or lengths[period] > lengths.min():
                headers[period] = Period.holding(dates[period], grain.label).name
    order = np.lexsort((times.date.codes[examples], lengths))
    return np.argsort(order)[period_of_row], [headers[period] for period in order]

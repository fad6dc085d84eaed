"""Gives every sheet a row for each series and period, with the columns that the options name."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile._schema import is_interval
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli.files._sheet import Sheet, require_columns
from reconcile.cli.files.cells import NumberColumn, columns_behind
from reconcile.cli.files.shape._period_grains import grains_of
from reconcile.cli.files.shape._shaped_sheet import ShapedSheet
from reconcile.cli.files.shape._wide import Wide
from reconcile.exceptions import InputError


def to_long(
    shaped: list[ShapedSheet],
    reading: Reading,
    extras: Sequence[str],
    *,
    has_history: bool,
    are_sales: bool,
) -> list[Sheet]:
    """Return the sheets in long form. Those that were wide lack their keys.

    The history, if there is one, is the first sheet. The last must have the columns `extras`.
    """
    longs = []
    for part in shaped:
        is_history = has_history and part is shaped[0]
        is_last = part is shaped[-1]
        needed = [reading.order, reading.grain, reading.end]
        # A wide history holds only actuals, and one of several measures may.
        if is_last or (part.wide is None and not reading.measures):
            needed += reading.models
        if is_history:
            needed += reading.actuals
        if is_last:
            needed += extras
            needed += [measure for parts in reading.ratios.values() for measure in parts]

        if part.wide is None:
            require_columns(part.sheet, columns_behind(filter(None, needed), part.sheet))
            longs.append(part.sheet)
            continue
        if reading.has_several_measures:
            raise ValueError(
                f"{part.sheet.name} has periods across its columns, so it holds one measure. For "
                "several, save a table with a row for each series and period, and a column for "
                "each measure."
            )
        if is_history:
            value_name = reading.target or "y"
        elif are_sales and not reading.models:
            value_name = "y" if "sales" in reading.keys else "sales"
        else:
            value_name = _name_for_wide_forecasts(shaped[0], reading)
        longs.append(_melt(part.sheet, part.wide, reading, value_name, needed))
    return longs


def _name_for_wide_forecasts(first: ShapedSheet, reading: Reading) -> str:
    """Name a wide sheet's numbers as `--model` does, or else after a long history's one model."""
    if reading.models:
        return reading.models[0]
    if first.wide is None:
        columns = first.sheet.cells.columns
        taken = [*reading.named, ORIGIN]
        free = [name for name in columns if name not in taken and not is_interval(name, columns)]
        models = [name for name in free if NumberColumn(first.sheet, name).is_numeric]
        if len(models) == 1:
            return models[0]
    return "forecast"


def _melt(
    sheet: Sheet, wide: Wide, reading: Reading, value_name: str, needed: list[str | None]
) -> Sheet:
    """Return n_lines * n_periods rows, line by line, so that each line number repeats."""
    n_lines = len(sheet.cells)
    columns = {
        reading.time: np.tile(np.array(_times(wide), dtype=object), n_lines),
        value_name: sheet.cells[wide.periods].to_numpy().ravel(),
    }
    if reading.grain is not None:
        grains = wide.grains or grains_of(wide.periods)
        columns[reading.grain] = np.tile(grains, n_lines)

    beside_periods = [name for name in needed if name and name not in columns]
    require_columns(sheet, beside_periods)
    for name in beside_periods:
        if len(wide.periods) > 1:
            raise InputError(
                f"{sheet.name}: the column {name!r} has one cell for each line, but a line has "
                f"{counted(len(wide.periods), 'period')}, so it is not clear which is meant. Save "
                f"the table with a row for each series and period, and {name!r} beside the values.",
                kind="column_beside_periods",
                subject=name,
            )
        columns[name] = sheet.cells[name].to_numpy()
    lines = sheet.cells.index.repeat(len(wide.periods))
    return sheet._replace(cells=pd.DataFrame(columns, lines), melted={value_name: wide.periods})


def _times(wide: Wide) -> list[str]:
    """Return the periods as times. Among finer periods, a bare year is its first day."""
    if wide.grains is None:
        return wide.periods
    times = []
    for period in wide.periods:
        if period.isdecimal() and len(period) == 4:
            times.append(f"{period}-01-01")
        else:
            times.append(period)
    return times

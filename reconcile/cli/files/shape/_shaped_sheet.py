"""Gives the sheets one spelling, finds their times, data rows and keys, and makes them long."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._frames import repeated
from reconcile._messages import counted, listed
from reconcile._reading import is_interval
from reconcile._reading.time import period_kind
from reconcile.cli._options import DEFAULT_TIME, GRAIN, ORIGIN, Reading
from reconcile.cli.files._sheet import Remark, Sheet, folded, require_columns
from reconcile.cli.files.cells import NumberColumn, columns_behind, read_keys
from reconcile.cli.files.shape._lines import (
    fill_dates_down,
    long_data_rows,
    note_bands,
    planned_columns,
    wide_data_rows,
    with_captions_under_header,
)
from reconcile.cli.files.shape._periods import (
    coarser_columns,
    confirm_grain_column,
    find_grain_column,
    find_time_column,
    without_coarser_rows,
)
from reconcile.cli.files.shape._structure import missing_structure_error
from reconcile.cli.files.shape._wide import Wide, find_wide, grains_of
from reconcile.exceptions import InputError


def with_shared_spelling(sheets: list[Sheet], named: list[str]) -> list[Sheet]:
    """Spell the headers as the options have `named` them, or else with the fewest capitals."""
    headers = [str(name) for sheet in sheets for name in sheet.cells]
    # Periods keep their punctuation: 1/11/2024 is not 11/1/2024.
    words = sorted(name for name in headers if not period_kind(name))
    # The last spelling wins, and lower case sorts last.
    spelling = {folded(name): name for name in [*words, DEFAULT_TIME, ORIGIN, *named]}
    return [_respell(sheet, spelling) for sheet in sheets]


def _respell(sheet: Sheet, spelling: dict[str, str]) -> Sheet:
    present = set(sheet.cells.columns)
    names = []
    for name in sheet.cells:
        preferred = spelling.get(folded(name), name)
        if preferred in present:  # A sheet with both "Y" and "y" keeps them apart.
            names.append(name)
        else:
            names.append(preferred)
    twice = repeated(names)
    if twice:
        raise ValueError(
            f"{sheet.name} has more than one column {listed(twice)}. Rename or drop one."
        )
    new_name = dict(zip(sheet.cells, names, strict=True))
    captions = {
        line: {new_name[name]: text for name, text in texts.items()}
        for line, texts in sheet.captions.items()
    }
    return sheet._replace(cells=sheet.cells.set_axis(names, axis=1), captions=captions)


class ShapedSheet(NamedTuple):
    """A sheet whose shape is known. `shape_sheets` makes it.

    Attributes
    ----------
    sheet : Sheet
        In the file's own shape, but with only the data rows.
    keys : DataFrame of shape (n_lines, n_keys)
        Those of the same rows, as text, with None for a blank.
    wide : Wide or None
        The periods across the columns, or None if the sheet is long.
    n_undated_totals : int
        How many lines of totals over all dates were skipped.
    """

    sheet: Sheet
    keys: pd.DataFrame
    wide: Wide | None
    n_undated_totals: int


def shape_sheets(
    sheets: list[Sheet], reading: Reading, extras: Sequence[str], *, are_sales: bool
) -> tuple[Reading, list[ShapedSheet]]:
    """Return `reading` with its columns of times and grains filled in, and the shaped sheets.

    Sheets that `are_sales` keep only their shortest kind of period, and only actuals.
    """
    taken = [*reading.named, *extras, ORIGIN]
    if reading.structure is None:
        raise missing_structure_error(sheets[-1], taken)
    has_kinds_of_period = reading.grain or reading.order or reading.end
    grain = None
    if not are_sales and not has_kinds_of_period:
        grain = find_grain_column(sheets, taken)
    if grain is not None:
        taken.append(grain)
    if not reading.time:
        time = find_time_column(sheets, taken, reading.keys)
        reading = replace(reading, time=time)
        if time != DEFAULT_TIME:
            text = f"The time is taken from the column {time!r}. --time names another."
            sheets[-1].remarks.append(Remark(text, "--time"))
    if grain is not None and confirm_grain_column(sheets, grain, reading, taken):
        reading = replace(reading, grain=grain)

    shaped = [_shape(sheet, reading, taken, are_sales=are_sales) for sheet in sheets]
    has_mixed_periods = any(part.wide and part.wide.grains for part in shaped)
    if has_mixed_periods and reading.grain is None:
        reading = replace(reading, grain=GRAIN)
    return reading, shaped


def _shape(sheet: Sheet, reading: Reading, taken: list[str], *, are_sales: bool) -> ShapedSheet:
    if reading.time not in sheet.cells:
        wide = find_wide(sheet, taken)
        if wide is not None:
            sheet = with_captions_under_header(sheet, reading.keys, wide.periods)
            if are_sales:
                wide = _periods_of_sales(sheet, wide, reading.keys, taken)
            else:
                note_bands(sheet, reading.keys, wide.periods)
        if wide is not None:
            return _shape_wide(sheet, wide, reading)
    return _shape_long(sheet, reading, taken, are_sales=are_sales)


def _periods_of_sales(sheet: Sheet, wide: Wide, keys: list[str], taken: list[str]) -> Wide | None:
    """Leave out the columns of longer periods, and those of a budget."""
    left_out = coarser_columns(sheet, wide.periods)
    finest = [name for name in wide.periods if name not in left_out]
    left_out += planned_columns(sheet, keys, finest)
    return find_wide(sheet, [*taken, *left_out])


def _shape_wide(sheet: Sheet, wide: Wide, reading: Reading) -> ShapedSheet:
    text = f"the columns {listed(wide.periods, 3)} are periods"
    if wide.grains is not None:
        text += ", and the finer ones add up to the coarser"
    if wide.total is not None:
        text += f"; {wide.total!r} is their sum"
    sheet.remark(f"{text}.")
    key_columns = [name for name in sheet.cells if name in reading.keys]
    rows = wide_data_rows(sheet, key_columns, wide.periods)
    keys = read_keys(sheet, rows.cells.index, reading, time_columns=[])
    return ShapedSheet(rows, keys, wide, n_undated_totals=0)


def _shape_long(
    sheet: Sheet, reading: Reading, taken: list[str], *, are_sales: bool
) -> ShapedSheet:
    assert reading.time is not None
    period_columns = [reading.time, reading.order, reading.grain, reading.end]
    require_columns(sheet, period_columns)
    sheet = fill_dates_down(sheet, reading.time, reading.keys)
    rows, n_undated_totals = long_data_rows(sheet, reading.time)
    if are_sales:
        rows = without_coarser_rows(rows, reading.time, taken)
    time_columns = [
        name
        for name in sheet.cells
        if name in (*period_columns, ORIGIN) and name not in reading.keys
    ]
    keys = read_keys(sheet, rows.cells.index, reading, time_columns)
    return ShapedSheet(rows, keys, None, n_undated_totals)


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

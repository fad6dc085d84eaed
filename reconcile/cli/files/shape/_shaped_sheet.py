"""Settles where the times are, and finds each sheet's data rows and their keys."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from reconcile._messages import listed
from reconcile.cli._options import DEFAULT_TIME, GRAIN, ORIGIN, Reading
from reconcile.cli.files._sheet import Remark, Sheet, require_columns
from reconcile.cli.files.cells import read_keys
from reconcile.cli.files.shape._bands import note_bands, planned_columns, with_captions_under_header
from reconcile.cli.files.shape._coarser_periods import coarser_columns, without_coarser_rows
from reconcile.cli.files.shape._grain_column import confirm_grain_column, find_grain_column
from reconcile.cli.files.shape._long_rows import fill_dates_down, long_data_rows
from reconcile.cli.files.shape._structure import missing_structure_error
from reconcile.cli.files.shape._time_column import find_time_column
from reconcile.cli.files.shape._wide import Wide, find_wide
from reconcile.cli.files.shape._wide_rows import wide_data_rows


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

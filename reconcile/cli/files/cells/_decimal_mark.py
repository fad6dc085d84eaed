"""Decides whether a file's numbers have a decimal point or a decimal comma."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pandas as pd

from reconcile._messages import silenced
from reconcile._schema import as_frame
from reconcile.cli._options import Reading
from reconcile.cli._schemas import table_schema
from reconcile.cli._sums import Sums, windows_of
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells._numbers import NumberColumn
from reconcile.linalg import ROUNDING, Array

# Forecasts need not add up, but are seldom a fifth off. The wrong mark puts some numbers off by a
# factor of 1,000. So a point is in doubt if a comma leaves small gaps, and far smaller ones.
_SMALL_MISFIT = 0.2
_CLEARLY_WORSE = 3


def find_decimal_mark(
    sheet: Sheet, columns: dict[str, NumberColumn], addresses: Mapping[str, str] | None = None
) -> str:
    """Return the mark that leaves fewer cells unreadable, or raise if either is plausible.

    `addresses` says where each text stands, for the error.
    """
    n_against_point = sum(column.count_unreadable(".") for column in columns.values())
    n_against_comma = sum(column.count_unreadable(",") for column in columns.values())
    if n_against_comma < n_against_point:
        return ","
    if n_against_comma > 0:
        return "."
    for column in columns.values():
        cell = column.ambiguous_cell()
        # 1.234 usually has a decimal point, but semicolons come from places where it has none.
        if cell and ("," in cell or sheet.delimiter == ";"):
            place = sheet.name if addresses is None else f"{sheet.name}, {addresses[cell]}"
            raise ValueError(
                f"{place}: {cell!r} may hold a decimal mark or a thousands separator, and no "
                "other number settles it. Pass --decimal . or --decimal ,"
            )
    return "."


def confirm_decimal_mark(
    sheet: Sheet,
    decimal: str,
    columns: dict[str, NumberColumn],
    table: pd.DataFrame,
    reading: Reading,
) -> None:
    """Say which mark was found, or refuse a point where only a comma comes near to adding up.

    `table` has the keys and times of the columns' rows.
    """
    if decimal == ",":
        if any(column.has_commas for column in columns.values()):
            sheet.remark("numbers have a decimal comma.", "--decimal", in_doubt=True)
        return
    if any(column.count_unreadable(",") for column in columns.values()):
        return  # A comma is ruled out.
    for name, column in columns.items():
        cell = column.ambiguous_cell()
        if cell is None:
            continue
        with_point = _misfit(table, column.read("."), reading)
        with_comma = _misfit(table, column.read(","), reading)
        if with_comma < _SMALL_MISFIT and _CLEARLY_WORSE * with_comma < with_point - ROUNDING:
            raise ValueError(
                f"{sheet.name}: {cell!r} in {name!r} seems to have a thousands separator, as only "
                "then do the numbers come near to adding up. Pass --decimal , if so, or else "
                "--decimal ."
            )
        text = f"the point in {cell!r} is decimal. If not, pass --decimal ,"
        sheet.remark(text, "--decimal", in_doubt=True)
        return


def _misfit(table: pd.DataFrame, values: Array, reading: Reading) -> float:
    """Return Σ |total − its parts| / Σ size of the totals, or NaN if there is no sum to check."""
    total_gap = 0.0
    total_size = 0.0
    with suppress(ValueError), silenced():  # The command itself reports what is wrong with a table.
        schema, rows = table_schema(reading, table).settle(as_frame(table))
        for _, windows in windows_of(schema, rows):
            sums = Sums.of(windows.grid, windows.hierarchy, values)
            total_gap += np.nansum(np.abs(sums.gap))
            total_size += np.nansum(np.fmax(sums.size, np.abs(sums.value))[sums.is_checked])
    if not total_size:
        return np.nan
    return total_gap / total_size

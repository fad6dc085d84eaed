"""Chooses the columns of numbers to work on, settles their decimal mark, and reads them."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import advice, listed, setting, silenced
from reconcile._reading import NIXTLA_END, as_frame, find_quantiles, quantiles_of_ratios
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli._schemas import table_schema
from reconcile.cli._sums import Sums, windows_of
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells._numbers import NumberColumn
from reconcile.linalg import ROUNDING, Array

# Forecasts need not add up, but are seldom a fifth off. The wrong mark puts some numbers off by a
# factor of 1,000. So a point is in doubt if a comma leaves small gaps, and far smaller ones.
_SMALL_MISFIT = 0.2
_CLEARLY_WORSE = 3


class ValueColumns(NamedTuple):
    """The columns of numbers in one long sheet. `choose_value_columns` makes it.

    Attributes
    ----------
    sheet : Sheet
    used : dict of str to NumberColumn
        Those that the command works on. They decide the decimal mark, and must be readable.
    interval_ends : dict of str to NumberColumn
        Those named like "model-lo-80", which are read if they can be.
    with_units : list of str
        Those that might be models, but hold amounts such as "4 kg".
    """

    sheet: Sheet
    used: dict[str, NumberColumn]
    interval_ends: dict[str, NumberColumn]
    with_units: list[str]

    def read(self, table: pd.DataFrame, reading: Reading) -> tuple[dict[str, Array], str]:
        """Return each column's floats, of shape (n_rows,), and the decimal mark.

        `table` has the keys and times of the same rows.
        """
        decimal = reading.decimal or find_decimal_mark(self.sheet, self.used)
        numbers = {name: column.read(decimal) for name, column in self.used.items()}
        for name, column in self.used.items():
            _note_money(self.sheet, name, column)
        if reading.decimal is None:
            confirm_decimal_mark(self.sheet, decimal, self.used, table, reading)
        for name, column in self.interval_ends.items():
            if not column.count_unreadable(decimal):
                numbers[name] = column.read(decimal)
        if self.with_units:
            names = listed(self.with_units)
            text = f"{names} have units among the numbers, so they are left as they are."
            self.sheet.remark(text, in_doubt=True)
        return numbers, decimal


def choose_value_columns(
    sheets: list[Sheet],
    reading: Reading,
    extras: Sequence[str],
    *,
    has_history: bool,
    needs_models: bool,
) -> tuple[list[str], list[ValueColumns]]:
    """Return the names of the models, and each long sheet's columns of numbers.

    The models are those of `--model`, or else the numeric columns that have no other role. The
    history, if there is one, is the first sheet. `extras` name further columns to read.
    """
    of_ratios = quantiles_of_ratios(sheets[-1].cells.columns, reading.ratios)
    extras = [*extras, *(name for found in of_ratios.values() for name in found.names)]
    free = _free_columns(sheets[-1], reading, extras)
    extras = [*extras, *reading.ratios]
    measures = [measure for parts in reading.ratios.values() for measure in parts]
    models = columns_behind([*reading.models, *measures], sheets[-1])
    wanted = [*models, *free, *extras, reading.order, *reading.actuals]
    parsed = [_parse(sheet, wanted) for sheet in sheets]
    if not reading.models:
        models = _find_models(sheets, parsed, free, reading.target, needs_one=needs_models)

    chosen = []
    for sheet, columns in zip(sheets, parsed, strict=True):
        in_use = [*models, *extras, reading.order]
        if has_history and sheet is sheets[0]:
            in_use += reading.actuals
        used = {name: column for name, column in columns.items() if name in in_use}
        ends = {name: column for name, column in columns.items() if NIXTLA_END.fullmatch(name)}
        unused = [name for name in free if name in columns and name not in models]
        with_units = [name for name in unused if columns[name].has_units]
        chosen.append(ValueColumns(sheet, used, ends, with_units))
    return models, chosen


def _free_columns(sheet: Sheet, reading: Reading, extras: Sequence[str]) -> list[str]:
    """Return the columns that may be models, although no option names them."""
    if reading.models:
        return []
    taken = [*reading.named, *reading.ratios, *extras, ORIGIN]
    return [name for name in sheet.cells if name not in taken and not NIXTLA_END.fullmatch(name)]


def _parse(sheet: Sheet, wanted: list[str | None]) -> dict[str, NumberColumn]:
    names = [name for name in sheet.cells if name in wanted or NIXTLA_END.fullmatch(name)]
    return {name: NumberColumn(sheet, name) for name in names}


def _find_models(
    sheets: list[Sheet],
    parsed: list[dict[str, NumberColumn]],
    free: list[str],
    target: str | None,
    *,
    needs_one: bool,
) -> list[str]:
    """Return the `free` columns that are numeric in some sheet, and that every sheet has."""
    numeric = [
        name
        for name in free
        if any(name in columns and columns[name].is_numeric for columns in parsed)
    ]
    models = [name for name in numeric if all(name in columns for columns in parsed)]
    has_two_files = len(sheets) == 2
    if not models and has_two_files and target in parsed[0]:
        models = numeric  # The history holds only actuals.
    if not models and needs_one:
        files = " and ".join(sheet.name for sheet in sheets)
        where = " in both" if has_two_files else ""
        remedy = advice(" Name it with ", setting("models"), ".")
        raise ValueError(f"{files}: no column of numbers to work on{where}." + remedy)
    left_out = [name for name in numeric if name not in models]
    if left_out:
        sheets[0].remark(
            f"the history has no column {listed(left_out)}, so it is left as it is, and may not "
            "add up.",
            in_doubt=True,
        )
    return models


def _note_money(sheet: Sheet, name: str, column: NumberColumn) -> None:
    """Say how a column's currency, and its dashes, were read."""
    if currency := column.currency():
        sheet.remark(f"{name!r} is in {currency}, and is written as plain numbers.")
    if column.has_zero_dashes:
        sheet.remark(f"a dash in {name!r} is the accounting format's zero.", in_doubt=True)
    if column.has_missing_dashes:
        text = f"a dash in {name!r} is taken as missing. If it means zero, type 0."
        sheet.remark(text, in_doubt=True)


def columns_behind(names: Iterable[str], sheet: Sheet) -> list[str]:
    """Return distinct names, with the quantiles in place of each mean that a sheet lacks."""
    names = list(names)
    quantiles_of = {
        found.mean: found.names
        for found in find_quantiles(sheet.cells.columns, names)
        if found.mean not in sheet.cells
    }
    return list(dict.fromkeys(part for name in names for part in quantiles_of.get(name, [name])))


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

"""Chooses the columns of numbers to work on, and reads them."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from reconcile._messages import advice, listed, setting
from reconcile._schema import NIXTLA_END, quantiles_of_ratios
from reconcile.cli._options import ORIGIN, Reading
from reconcile.cli.files._sheet import Sheet
from reconcile.cli.files.cells._decimal_mark import confirm_decimal_mark, find_decimal_mark
from reconcile.cli.files.cells._means import columns_behind
from reconcile.cli.files.cells._numbers import NumberColumn
from reconcile.linalg import Array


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

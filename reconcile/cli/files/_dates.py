"""Reads columns of times with the library's reader, and adds lines and flags to its errors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from reconcile._messages import add_context
from reconcile._reading.time import Spelling, TimeCells, read_time_cells
from reconcile.cli.files._sheet import Sheet
from reconcile.exceptions import InputError
from reconcile.linalg import Array


class Dates(NamedTuple):
    """One sheet's column of times. `read_dates` makes it.

    Attributes
    ----------
    values : array of shape (n_rows,)
        For the library: timestamps, period numbers, or labels such as FY24.
    shown : array of shape (n_rows,)
        For writing back. Times with a zone stay as the file had them.
    order : {"dmy", "mdy", "ymd"} or None
        The order of the parts in such dates as 03/04/2024, if the sheets have any.
    """

    values: Array | ExtensionArray
    shown: Array | ExtensionArray
    order: str | None


def read_dates(sheets: list[Sheet], name: str, date_order: str | None) -> list[Dates]:
    """Read the column `name` of several sheets. `date_order` is that of `--date-order`.

    Where a sheet's own dates do not show whether the day or the month is first, the others' may.
    """
    all_codes = []
    columns = []
    for sheet in sheets:
        codes, distinct = _distinct_cells(sheet, name)
        all_codes.append(codes)
        columns.append(TimeCells.of(sheet.name, distinct))
    try:
        all_times, spelling = read_time_cells(columns, name, Spelling(), forced_order=date_order)
    except InputError as error:
        if error.kind == "no_date":
            _add_line(error, sheets[error.column], all_codes[error.column])
        elif error.kind == "date_order":
            _add_date_order(error)
        raise
    return [
        _as_dates(times[codes], sheet.cells[name], spelling.order)
        for sheet, times, codes in zip(sheets, all_times, all_codes, strict=True)
    ]


def spelling_of_option(flag: str, text: str, date_order: str | None) -> Spelling:
    """Return how to read the date of an option: in the files' order, or in the one that fits it."""
    if date_order is not None:
        return Spelling(date_order)
    try:
        _, spelling = read_time_cells([TimeCells.of(flag, pd.Index([text]))], flag, Spelling())
    except InputError as error:
        if error.kind == "no_date":
            raise ValueError(f"{flag} {text} is no date. Write it as 2024-03-31.") from None
        if error.kind == "date_order":
            _add_date_order(error)
        raise
    return spelling


def _distinct_cells(sheet: Sheet, name: str) -> tuple[Array, pd.Index]:
    """Return each row's code, and the distinct cells. An empty cell is an error."""
    codes, distinct = pd.factorize(sheet.cells[name])
    is_blank = [not str(cell).strip() for cell in distinct]
    is_empty = np.array([*is_blank, True])[codes]  # A null has the code −1.
    if is_empty.any():
        line = sheet.cells.index[is_empty.argmax()]
        raise ValueError(
            f"{sheet.name}, line {line}: there is no {name!r}. Fill it in, or delete the line."
        )
    return codes, distinct


def _as_dates(times: pd.Index, cells: pd.Series, order: str | None) -> Dates:
    if not isinstance(times, pd.DatetimeIndex):
        return Dates(times.to_numpy(), times.to_numpy(), order)
    if times.tz is not None or isinstance(cells.dtype, pd.DatetimeTZDtype):
        return Dates(times.array, cells.array, order)
    return Dates(times.array, times.array, order)


def _add_line(error: InputError, sheet: Sheet, codes: Array) -> None:
    line = sheet.cells.index[np.argmax(codes == error.position)]
    place = f"{sheet.name}, column {error.subject!r}, line {line}: "
    add_context(error, before=place, after=" Write it as 2024-03-31, or pass --date-order.")


def _add_date_order(error: InputError) -> None:
    first, second = error.orders
    add_context(error, after=f" Pass --date-order {first} or --date-order {second}.")

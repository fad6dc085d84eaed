"""Reads a file of sales, for `forecast` and for `score`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import listed, silenced, warn
from reconcile._schema import Schema, as_frame
from reconcile._time import period_kind
from reconcile.cli._calendar import Calendar
from reconcile.cli._options import Reading
from reconcile.cli._progress import working_on
from reconcile.cli._schemas import sales_schema
from reconcile.cli.files import Files, InputFile, NumberColumn, read_files
from reconcile.exceptions import AssumptionWarning, InputError
from reconcile.forecasting import ForecastOptions, Sales, read_sales
from reconcile.linalg import Array


class SalesFile(NamedTuple):
    """A long `table` of keys, times and the `target`, and the `reading` that the file settled."""

    reading: Reading
    table: pd.DataFrame
    target: str
    source: InputFile

    @property
    def schema(self) -> Schema:
        return sales_schema(self.reading, self.table)


def read_sales_file(reading: Reading, path: Path, sheet_flag: str = "--sheet") -> SalesFile:
    """Read the sales of bottom series. `sheet_flag` is the option that names this file's sheet."""
    with working_on(f"Reading {path.name}"):
        files = read_files(reading, None, path, are_sales=True, sheet_flag=sheet_flag)
    reading = files.reading
    refuse_fiscal_labels(files.sources[0], reading)
    target = _sales_column(files)
    table = files.sources[0].table[[*reading.keys, reading.time, target]]
    return SalesFile(reading, table, target, files.sources[0])


def refuse_fiscal_labels(source: InputFile, reading: Reading) -> None:
    """FY2025 begins in 2025 for one firm and ends in it for another, so it has no dates."""
    first = source.table[reading.time].iloc[0]
    if isinstance(first, str) and "FY" in first.upper():
        raise ValueError(
            f"{source.sheet.name} has fiscal periods, such as {first!r}, which do not say in which "
            "calendar year they lie. Write each with its calendar month and year, as in Apr 2025. "
            "For totals by fiscal year, pass a grain such as --grains YS-APR."
        )


def calendar_of(
    source: InputFile, reading: Reading, sales: Sales, horizon: int, options: ForecastOptions
) -> Calendar:
    """Return the periods of the sales, and of the horizon after them."""
    calendar = Calendar.after(sales.dates, sales.frequency, horizon)
    if calendar.unit != "week" or options.grain_labels:  # Those sum the weeks by their dates.
        return calendar
    written = (
        source.sheet.cells[reading.time].unique() if source.wide is None else source.wide.periods
    )
    return replace(
        calendar, has_iso_weeks=all(period_kind(str(text)) == "week" for text in written)
    )


def refuse_rate_with_totals(file: SalesFile, sales: Sales, options: ForecastOptions) -> None:
    """Raise the library's error about rates, if rows that passed for a series are their totals.

    A rate's "Total" is not the sum of the other rows, but that of another column may be.
    """
    names = sales.schema.totals.names
    if not names or file.source.wide is not None:
        return
    frame = as_frame(file.table)
    for amounts in _other_numbers(file):
        totals = None
        with silenced(), suppress(ValueError):
            totals = file.schema.settle(frame, amounts, is_history=True)[0].totals
        if totals is None or not names <= totals.words:
            continue
        marked = replace(file.reading, marker=[label for _, label in totals.words])
        try:
            with silenced():
                read_sales(file.table, sales_schema(marked, file.table), options)
        except InputError as error:
            if error.kind == "rate":
                raise
        return


def _other_numbers(file: SalesFile) -> list[Array]:
    """Return the columns of a long file that are full of numbers, and that are not forecast."""
    sheet, decimal = file.source.sheet, file.source.decimal
    columns = (NumberColumn(sheet, name) for name in sheet.cells if name not in file.table)
    numbers = (column.read(decimal) for column in columns if not column.count_unreadable(decimal))
    return [values for values in numbers if values.any() and not np.isnan(values).any()]


def _sales_column(files: Files) -> str:
    """Return the column of `--target`, or "y", or the one column of numbers."""
    if "y" in files.values:
        return "y"
    if len(files.values) > 1:
        raise ValueError(
            f"The sales may be in {listed(files.values)}. Name the column with --target."
        )
    (name,) = files.values
    if not files.reading.models and files.sources[0].wide is None:
        text = f"The sales are taken from the column {name!r}. --target names another."
        warn(AssumptionWarning(text, kind="sales_column", subject=name, override="--target"))
    return name

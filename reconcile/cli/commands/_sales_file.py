"""Reads a file of sales, for `forecast` and for `score`."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from reconcile._messages import listed
from reconcile._reading import Schema, as_frame
from reconcile._reading.time import Calendar, period_kind
from reconcile.cli._options import Reading
from reconcile.cli._progress import working_on
from reconcile.cli._schemas import sales_schema
from reconcile.cli.files import Files, InputFile, NumberColumn, Remark, pass_on, read_files
from reconcile.forecasting import ForecastOptions, Sales
from reconcile.linalg import Array


class SalesFile(NamedTuple):
    """A long `table` of keys, times and the `target`, and the `reading` that the file settled."""

    reading: Reading
    table: pd.DataFrame
    target: str
    source: InputFile

    @property
    def schema(self) -> Schema:
        """That of the table, with the totals that the file's other columns may help to show.

        A price's "Total" is not the sum of the other rows, but that of the units beside it is.
        """
        schema = sales_schema(self.reading, self.table)
        actuals = self.table[self.target].to_numpy()
        if self.source.wide or not schema.totals_of_history(as_frame(self.table), actuals).names:
            return schema
        frame = as_frame(self.table.assign(**_other_numbers(self)))
        words = schema.totals_of_history(frame, actuals).words
        return replace(schema, totals=replace(schema.totals, words=words))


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


def _other_numbers(file: SalesFile) -> dict[str, Array]:
    """Return the columns of a long file that hold only numbers, and that are not forecast."""
    sheet, decimal = file.source.sheet, file.source.decimal
    columns = {name: NumberColumn(sheet, name) for name in sheet.cells if name not in file.table}
    return {
        name: column.read(decimal)
        for name, column in columns.items()
        if not column.count_unreadable(decimal)
    }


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
        pass_on(files.sources[0].sheet.name, [Remark(text, "--target")])
    return name

"""Reads a file of sales, for `forecast` and for `score`."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from reconcile._messages import listed, warn
from reconcile._schema import Schema
from reconcile.cli._options import Reading
from reconcile.cli._progress import working_on
from reconcile.cli._schemas import sales_schema
from reconcile.cli.files import Files, read_files
from reconcile.exceptions import AssumptionWarning


class SalesFile(NamedTuple):
    """A long `table` of keys, times and the `target`, and the `reading` that the file settled."""

    reading: Reading
    table: pd.DataFrame
    target: str

    @property
    def schema(self) -> Schema:
        return sales_schema(self.reading, self.table)


def read_sales_file(reading: Reading, path: Path, sheet_flag: str = "--sheet") -> SalesFile:
    """Read the sales of bottom series. `sheet_flag` is the option that names this file's sheet."""
    with working_on(f"Reading {path.name}"):
        files = read_files(reading, None, path, are_sales=True, sheet_flag=sheet_flag)
    reading = files.reading
    target = _sales_column(files)
    table = files.sources[0].table[[*reading.keys, reading.time, target]]
    return SalesFile(reading, table, target)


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

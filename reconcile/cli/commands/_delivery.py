"""Hands results to the user: a table, any further sheets, and a report."""

import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from reconcile.cli._options import Writing
from reconcile.cli._progress import working_on
from reconcile.cli.files import RESULT_SHEET, SheetContent, format_of, table_bytes, write_files


def output_format(writing: Writing) -> str:
    """Return "text", "xlsx" or "parquet"."""
    return format_of(_output_name(writing))


def write_results(
    table: pd.DataFrame,
    more_sheets: Mapping[str, SheetContent],
    report: bytes | None,
    writing: Writing,
    title: str = RESULT_SHEET,
) -> None:
    """Write the `table` and the `report`, both or neither.

    In a workbook the table has this `title`, and `more_sheets` follow it.
    """
    name = _output_name(writing)
    with working_on(f"Writing {name}".strip()):
        content = table_bytes(table, name, writing.escape, more_sheets, title)

    files: dict[Path, bytes] = {}
    if writing.report is not None and report is not None:
        if zipfile.is_zipfile(writing.report):
            raise ValueError(
                f"--report would replace the workbook {writing.report.name}. Give it a name such "
                "as report.html."
            )
        files[writing.report] = report
    if writing.output is not None:
        files[writing.output] = content
    write_files(files)
    if writing.output is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()


def _output_name(writing: Writing) -> str:
    """Return the name of the output file. Standard output has none."""
    if writing.output is None:
        return ""
    return writing.output.name

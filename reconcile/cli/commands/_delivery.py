"""Hands an outcome to the user: its table, and its report."""

import sys
from pathlib import Path

import pandas as pd

from reconcile.cli._notes import Notes
from reconcile.cli._options import Writing
from reconcile.cli.files import format_of, table_bytes, write_files
from reconcile.cli.report import report_page
from reconcile.cli.results import Outcome, largest_changes


def output_format(writing: Writing) -> str:
    """Return "text", "xlsx" or "parquet"."""
    return format_of(_output_name(writing))


def deliver(
    outcome: Outcome, table: pd.DataFrame, labels: pd.DataFrame, writing: Writing, notes: Notes
) -> None:
    """Write the `table` and the report, both or neither.

    `labels` has the keys and the time of each of the outcome's rows, for a workbook's second sheet.
    """
    changes = None
    if output_format(writing) == "xlsx":
        changes = largest_changes(outcome, labels)
    content = table_bytes(table, _output_name(writing), writing.escape, changes)

    files: dict[Path, bytes] = {}
    if writing.report is not None:
        files[writing.report] = report_page(outcome, notes.for_report())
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

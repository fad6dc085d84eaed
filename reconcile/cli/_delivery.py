"""Hands an outcome to the user: its table, and its report."""

import sys

import pandas as pd

from reconcile.cli._options import Writing
from reconcile.cli._outcome import Outcome
from reconcile.cli.files import format_of, table_bytes, write_files
from reconcile.cli.report._page import report_page
from reconcile.exceptions import ReconcileWarning


def deliver(
    outcome: Outcome,
    table: pd.DataFrame,
    labels: pd.DataFrame,
    writing: Writing,
    notes: list[ReconcileWarning],
) -> None:
    """Write the table and the report, both or neither. `labels` names the outcome's rows."""
    name = writing.output.name if writing.output else ""
    changes = outcome.largest_changes(labels) if format_of(name) == "xlsx" else None
    content = table_bytes(table, name, writing.escape, changes)
    files = {} if writing.report is None else {writing.report: report_page(outcome, notes)}
    write_files(files | ({} if writing.output is None else {writing.output: content}))
    if writing.output is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()

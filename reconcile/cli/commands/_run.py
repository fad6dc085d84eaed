"""`reconcile run`: reconciles a file of forecasts, and writes it back in its own shape."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed
from reconcile.cli._notes import Notes
from reconcile.cli._options import DEFAULT_TIME, Reading, Solving, Writing
from reconcile.cli._progress import working_on
from reconcile.cli._wording import plain_number
from reconcile.cli.commands._delivery import output_format, write_results
from reconcile.cli.commands._reconciling import reconcile_file
from reconcile.cli.files import CHANGES_SHEET, InputFile, check_destinations, refuse_to_lose_plan
from reconcile.cli.report import report_page
from reconcile.cli.results import Outcome, largest_changes, wide_table


def run_file(
    reading: Reading, solving: Solving, writing: Writing, base: Path, notes: Notes
) -> None:
    """Reconcile the file `base`, write the result, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [base, solving.history])
    refuse_to_lose_plan(writing.output)
    with working_on("Reconciling"):
        files, outcome = reconcile_file(reading, solving, base, writing.shares)
    source = files.sources[-1]
    # A model comes first, since in a wide file the first column takes the periods' own cells.
    columns = {model: outcome.columns[model] for model in outcome.models} | outcome.columns
    table = source.with_results(columns, files.reading.keys, output_format(writing))
    labels = _row_labels(source, table, files.reading)
    if writing.layout == "wide" and source.wide is None:
        table = wide_table(labels[files.reading.keys], outcome.rows.times, columns)
    elif writing.layout == "long" and source.wide is not None:
        table = labels.assign(**columns)
    sheets = {}
    if output_format(writing) == "xlsx":
        sheets[CHANGES_SHEET] = largest_changes(outcome, labels)
    report = None
    verdicts: dict[str, str] = {}
    if writing.report is not None:
        with working_on("Making the report"):
            report, verdicts = report_page(outcome, notes.for_report())
    write_results(table, sheets, report, writing)

    for model in outcome.models:
        summary = _summary(outcome, model)
        is_stand_in = outcome.method != solving.method  # A note has said so, in plain words.
        if model in verdicts:  # The method's own score would be a second measure.
            choice = outcome.describe_choice_in(None, model)
            summary += f" {choice} Did it help in the past? {verdicts[model]}"
        elif notes.is_verbose or not is_stand_in:
            summary += f" {outcome.describe_method(model)}"
        print(summary, file=sys.stderr)
    for mean, quantiles in outcome.quantiles.items():
        text = f"{listed(quantiles.names)}: one distribution, whose mean is in {mean!r}."
        print(f"{text} Only the means add up.", file=sys.stderr)
    for name, (numerator, denominator) in outcome.ratios.items():
        print(f"{name}: the reconciled {numerator} over {denominator}.", file=sys.stderr)
    if solving.combine:
        print(f"{solving.combine}: combined from {listed(outcome.models)}.", file=sys.stderr)


def _row_labels(source: InputFile, written: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Return the keys and the time of each long row, as they are written where the file is long."""
    names = list(filter(None, (*reading.keys, reading.time, reading.grain, reading.order)))
    if source.wide is None:
        return written[names]
    return source.table[names].rename(columns={DEFAULT_TIME: "period"})


def _summary(outcome: Outcome, model: str) -> str:
    before = outcome.base[model]
    after = outcome.columns[model]
    largest = np.fmax.reduce(np.abs(after - before), initial=0.0)
    rows = counted(len(after), "row")
    text = f"{model}: reconciled {rows}; the largest change is {plain_number(largest)}"
    n_filled = int(np.sum(np.isnan(before) & ~np.isnan(after)))
    if n_filled:
        text += f"; {counted(n_filled, 'missing value')} filled in from the others"
    return f"{text}."

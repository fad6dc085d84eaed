"""`reconcile run`: reconciles a file of forecasts, and writes it back in its own shape."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed
from reconcile.cli._notes import Notes
from reconcile.cli._options import DEFAULT_TIME, Reading, Solving, Writing
from reconcile.cli.commands._delivery import deliver, output_format
from reconcile.cli.commands._reconciling import reconcile_file
from reconcile.cli.files import InputFile, check_destinations
from reconcile.cli.results import Outcome


def run_file(
    reading: Reading, solving: Solving, writing: Writing, base: Path, notes: Notes
) -> None:
    """Reconcile the file `base`, write the result, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [base, solving.history])
    files, outcome = reconcile_file(reading, solving, base, writing.shares)
    source = files.sources[-1]
    # A model comes first, since in a wide file the first column takes the periods' own cells.
    columns = {model: outcome.columns[model] for model in outcome.models} | outcome.columns
    table = source.with_results(columns, files.reading.keys, output_format(writing))
    deliver(outcome, table, _row_labels(source, table, files.reading), writing, notes)
    for model in outcome.models:
        print(_summary(outcome, model), file=sys.stderr)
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
    text = f"{model}: reconciled {counted(len(after), 'row')}; the largest change is {largest:,.4g}"
    n_filled = int(np.sum(np.isnan(before) & ~np.isnan(after)))
    if n_filled:
        text += f"; {counted(n_filled, 'missing value')} filled in from the others"
    return f"{text}. {outcome.describe_method(model)}"

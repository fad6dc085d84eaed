"""`reconcile score`: compares a saved forecast with the actuals that have come in."""

import sys
from pathlib import Path

import pandas as pd

from reconcile.cli._notes import Notes
from reconcile.cli._options import Reading, Writing
from reconcile.cli._progress import working_on
from reconcile.cli._wording import percentage
from reconcile.cli.commands._delivery import write_results
from reconcile.cli.commands._reviewing import review_of
from reconcile.cli.commands._sales_file import read_sales_file
from reconcile.cli.commands._saved_forecast import read_saved_forecast
from reconcile.cli.files import (
    check_destinations,
    note_plan_not_met,
    note_typing_over_forecast,
    refuse_to_lose_plan,
)
from reconcile.cli.report import review_page
from reconcile.cli.results import Review

_PRINTED_MISSES = 5
_LISTED_MISSES = 200


def score_file(
    reading: Reading,
    path: Path,
    reading_of_actuals: Reading,
    actuals: Path,
    absent: str,
    writing: Writing,
    notes: Notes,
) -> None:
    """Write the scores of the forecast at `path`, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [path, actuals])
    refuse_to_lose_plan(writing.output)
    sales = read_sales_file(reading_of_actuals, actuals, "--actuals-sheet")
    with working_on("Scoring"):
        review = review_of(read_saved_forecast(reading, path), sales, actuals.name, absent)
        note_plan_not_met(path)
        note_typing_over_forecast(path, reading.sheet)
        report = None
        if writing.report is not None:
            report = review_page(review, notes.for_report())
    sheets = {"largest misses": review.largest_misses(_LISTED_MISSES)}
    write_results(review.scores.table(), sheets, report, writing, title="scores")
    print(_summary(review, has_table=writing.output is not None), file=sys.stderr)


def _summary(review: Review, *, has_table: bool) -> str:
    """The table is left out where the same figures go to standard output."""
    lines = review.headlines()
    if has_table:
        table = review.scores.table()
        with pd.option_context("display.max_colwidth", None):
            lines += ["", table.to_string(index=False, float_format=percentage, na_rep=""), ""]
    misses = review.misses_in_words(_PRINTED_MISSES)
    if misses:
        lines += ["The largest misses:", *(f"  {miss}" for miss in misses)]
    return "\n".join(lines)

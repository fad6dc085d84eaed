"""`reconcile explain`: says why one forecast moved."""

from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._engine import explain_position
from reconcile._reading import Rows, series_named
from reconcile._reading.time import Spelling, is_at
from reconcile.cli._options import Reading, Solving
from reconcile.cli._wording import plain_number
from reconcile.cli.commands._reconciling import reconcile_file
from reconcile.cli.files import spelling_of_option
from reconcile.cli.results import plain_causes
from reconcile.linalg import Array

_MOST_CAUSES = 10


def explain_row(
    reading: Reading,
    solving: Solving,
    base: Path,
    series: str | None,
    date: str | None,
    grain: str | None,
) -> None:
    """Explain the row that moved most, among those of any `series`, `date` and `grain`."""
    files, outcome = reconcile_file(reading, solving, base, [])
    output = outcome.combined or outcome.models[0]
    rows = outcome.rows
    is_meant = np.ones(len(rows.position), dtype=bool)
    if series is not None:
        is_meant &= series_named(rows.keys, series)[rows.series]
    if date is not None:
        is_meant &= _has_date(rows, date, files.reading.date_order)
    if grain is not None:
        is_meant &= _has_grain(rows, grain)
    if not is_meant.any():
        raise ValueError("The file has no such row. Check --series, --at and --at-grain.")

    before = outcome.base_of(output)
    after = outcome.columns[output]
    moves = np.nan_to_num(np.abs(after - before))
    row = int(np.where(is_meant, moves, -1).argmax())
    causes = explain_position(outcome.problems_of(output), row)
    print(
        f"{output}: {rows.text(row)} went from {_number(before[row])} to {_number(after[row])} "
        f"({_number(after[row] - before[row], '+')})."
    )
    for cause, change in plain_causes(causes, _MOST_CAUSES):
        print(f"{_number(change, '+'):>14}  {cause}")


def _number(value: float, sign: str = "") -> str:
    return plain_number(value, sign, digits=6)


def _has_date(rows: Rows, date: str, date_order: str | None) -> Array:
    spelling = Spelling()
    if isinstance(rows.times.date.values, pd.DatetimeIndex):
        spelling = spelling_of_option("--at", date, date_order)
    return is_at(rows.times.date, date, spelling)


def _has_grain(rows: Rows, grain: str) -> Array:
    """Mark the rows of a grain such as "week", or of an order such as "12"."""
    kinds = rows.times.kind
    if kinds is None:
        raise ValueError("--at-grain needs --grain or --order.")
    is_meant = [str(kind).lower() == grain.lower() for kind in kinds.values]
    return np.array(is_meant)[kinds.codes]

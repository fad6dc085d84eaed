"""`reconcile explain`."""

from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._frames import label_text
from reconcile._messages import silenced, warn
from reconcile.cli._options import Reading, Solving
from reconcile.cli._outcome import base_of, plain_causes
from reconcile.cli._run import reconciled
from reconcile.cli.files import Sheet
from reconcile.cli.files._dates import read_dates
from reconcile.linalg import Array
from reconcile.tables import as_frame, series_named

_SHOWN = 10


def explain_row(
    reading: Reading,
    solving: Solving,
    base: Path,
    series: str | None,
    at: str | None,
    grain: str | None,
) -> None:
    """Explain the row that moved most, among those that the options leave."""
    (reading, _, _), outcome = reconciled(reading, solving, base, [])
    output, table = solving.combine or outcome.models[0], outcome.base
    if len(outcome.models) > 1 and not solving.combine:
        warn(f"This explains {output!r}. --model picks another.")
    is_meant = np.ones(len(table), dtype=bool)
    if series is not None:
        layout = outcome.fitted.layout_for(list(table.columns))
        rows = layout.cleaned(layout.read(as_frame(table)))
        is_meant &= series_named(rows, series)[rows.series]
    if at is not None:
        is_meant &= _is_at(table[reading.time], at, reading.date_order)
    if grain is not None:
        if (kind := reading.grain or reading.order) is None:
            raise ValueError("--at-grain needs --grain or --order.")
        is_meant &= table[kind].map(lambda one: label_text(one).lower()) == grain.lower()
    with silenced():
        cases = [case for _, case in outcome.cases() if case.output == output]
    before, after = base_of(cases), outcome.result[output].to_numpy()
    if not is_meant.any():
        raise ValueError("The file has no such row. Check --series, --at and --at-grain.")
    position = int(np.where(is_meant, np.nan_to_num(np.abs(after - before)), -1).argmax())
    case = next(case for case in cases if position in case.grid.rows.position)
    row = int(np.argmax(case.grid.rows.position == position))
    causes = plain_causes(case.explanation(row), _SHOWN)
    print(
        f"{output}: {case.grid.rows.described(row)} went from {before[position]:,.6g} to "
        f"{after[position]:,.6g} ({after[position] - before[position]:+,.6g})."
    )
    for cause, change in causes:
        print(f"{change:+14,.6g}  {cause}")


def _is_at(times: pd.Series, text: str, order: str | None) -> Array:
    if times.dtype.kind != "M":
        return times.map(label_text).to_numpy() == text.strip()
    with silenced():
        (dates,) = read_dates([Sheet("--at", pd.DataFrame({"date": [text]}))], "date", order)
    if not isinstance(moment := dates.values[0], pd.Timestamp):
        raise ValueError(f"--at {text} is no date. Write it as 2024-03-31.")
    return (times == moment if moment.tz else times.dt.tz_localize(None) == moment).to_numpy()

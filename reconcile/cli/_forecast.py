"""`reconcile forecast`."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, listed, require_count, warn
from reconcile.cli._delivery import deliver
from reconcile.cli._options import Reading, Writing
from reconcile.cli._outcome import Outcome
from reconcile.cli.files import check_destinations, read_files
from reconcile.exceptions import ReconcileWarning
from reconcile.forecasting import ReconciledForecaster
from reconcile.hierarchy import NULL
from reconcile.tables import TableReconciler, as_frame, as_timestamps, grain_of

_WORTH_PROCESSES = 20_000  # Rows. Below this, starting them takes longer than the fits.


def forecast_file(
    reading: Reading,
    writing: Writing,
    sales: Path,
    horizon: int,
    grains: list[str],
    freq: str | None,
    notes: list[ReconcileWarning],
) -> None:
    check_destinations([writing.output, writing.report], [sales])
    require_count("--horizon", horizon)
    reading, (source,), values = read_files(reading, None, sales, find_grain=False)
    assert reading.time is not None
    if "y" not in values and len(values) > 1:
        raise ValueError(f"The sales may be in {listed(values)}. Name the column with --target.")
    target = "y" if "y" in values else values[0]
    if not reading.models and source.wide is None and target != "y":
        warn(f"The sales are taken from the column {target!r}. --target names another.")
    table = _bottom_rows(source.table[[*reading.keys, reading.time, target]], reading)
    forecaster = ReconciledForecaster(
        structure=reading.structure,
        freq=_frequency(table[reading.time])
        if freq is None
        else int(freq)
        if freq.isdecimal()
        else freq,
        grains=[name for given in grains for name in re.findall(r"[^,\s]+", given)] or None,
        time=reading.time,
        target=target,
        coverage=writing.shares or None,
        n_jobs=-1 if len(table) > _WORTH_PROCESSES else None,
    )
    plan = forecaster.fit(table).planned(horizon)
    base, result = (own.reset_index(drop=True) for own in (plan.base, plan.reconciled))
    outcome = Outcome(plan.reconciler, plan.past, base, result, "auto")
    labels = base[[*reading.keys, "ds", *["grain"] * bool(grains)]].rename(
        columns={"ds": reading.time}
    )
    deliver(outcome, plan.result, labels, writing, notes)
    print(
        f"Forecast {counted(forecaster.hierarchy_.n_nodes, 'series')}, "
        f"{counted(horizon, 'period')} ahead, with AutoETS. {outcome.why('forecast')}",
        file=sys.stderr,
    )


def _bottom_rows(table: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Drop a pivot table's totals, which would count twice."""
    layout = TableReconciler(**reading.table_settings()).layout_for(list(table.columns))
    rows = layout.cleaned(layout.read(as_frame(table)))
    if (rows.keys.codes != NULL).all():
        return table
    series = layout.hierarchy(rows)
    is_bottom = np.isin(layout.series_nodes(rows, series), series.bottom)[rows.series]
    if not is_bottom.all():
        warn(
            f"Skipped {counted(int((~is_bottom).sum()), 'row')} of totals, which are summed afresh."
        )
    return table[is_bottom]


def _frequency(times: pd.Series) -> str | int:
    dates = as_timestamps(pd.Index(times.unique()).sort_values(), months=True)
    if dates.dtype.kind not in "iM":
        raise ValueError(
            f"The periods are labels, such as {dates[0]!r}, so the next ones are unknown. Use "
            "dates "
            "or period numbers."
        )
    if len(dates) < 2:
        raise ValueError("The history has one date. Pass more.")
    if dates.dtype.kind == "i":
        return int(np.gcd.reduce(np.diff(dates)))
    label = grain_of(dates).label
    freq = {"1D": "D", "1B": "B", "month": "MS", "quarter": "QS", "year": "YS"}.get(label, label)
    if freq in ("MS", "QS", "YS"):
        freq = freq.replace("S", "E") if dates.is_month_end.all() else freq
        freq += "" if freq[0] == "M" else f"-{dates[0]:%b}".upper()
    warn(f"The dates have the frequency {freq!r}. --freq names another.")
    return freq

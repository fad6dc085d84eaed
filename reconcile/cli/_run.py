"""`reconcile run`."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.cli._delivery import deliver
from reconcile.cli._methods import WITHOUT_HISTORY, make_method
from reconcile.cli._options import Reading, Solving, Writing, as_share
from reconcile.cli._outcome import Outcome
from reconcile.cli.files import Files, check_destinations, format_of, read_files
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler
from reconcile.tables import TableReconciler


def run_file(
    reading: Reading, solving: Solving, writing: Writing, base: Path, notes: list[ReconcileWarning]
) -> None:
    check_destinations([writing.output, writing.report], [base, solving.history])
    (reading, sources, _), outcome = reconciled(reading, solving, base, writing.shares)
    before, after, source = outcome.base, outcome.result, sources[-1]
    changed = [name for name in after if name not in before or not after[name].equals(before[name])]
    columns = {name: after[name].to_numpy() for name in (*outcome.models, *changed)}
    kind = format_of(writing.output.name if writing.output else "")
    table = source.with_results(columns, reading.keys, kind)
    labels = [name for name in (*reading.keys, reading.time, reading.grain, reading.order) if name]
    named = before[labels].rename(columns={"ds": "period"}) if source.wide else table[labels]
    deliver(outcome, table, named, writing, notes)
    for model in outcome.models:
        moved = np.fmax.reduce(np.abs(after[model] - before[model]).to_numpy(), initial=0.0)
        n_filled = int((before[model].isna() & after[model].notna()).sum())
        print(
            f"{model}: reconciled {counted(len(after), 'row')}; the largest change is {moved:,.4g}"
            + f"; {counted(n_filled, 'missing value')} filled in from the others" * bool(n_filled)
            + f". {outcome.why(model)}",
            file=sys.stderr,
        )
    if solving.combine:
        print(f"{solving.combine}: combined from {listed(outcome.models)}.", file=sys.stderr)


def reconciled(
    reading: Reading, solving: Solving, base: Path, shares: list[float]
) -> tuple[Files, Outcome]:
    method, history = solving.method, solving.history
    if history is None:
        method = _without_errors(method, shares, "--history")
    settings = {"nonnegative": solving.nonnegative, "immutable": solving.fix}
    reconciler = make_method(method, **settings)
    intervals = dict(map(_interval, solving.intervals or ()))
    limits: dict[str, Any] = {
        "fixed": solving.override,
        "lower": solving.lower,
        "upper": solving.upper,
    }
    extras = [
        *filter(None, limits.values()),
        *(end for one in intervals.values() for end in one[:2]),
    ]
    files = read_files(reading, history, base, extras)
    if unknown := [model for model in intervals if model not in files.values]:
        raise ValueError(
            f"--intervals names {listed(unknown)}, but the models are {listed(files.values)}."
        )
    past, table = files.sources[0].table, files.sources[-1].table
    if not any(model in past for model in files.values):
        method = _without_errors(method, shares, "past forecasts beside the history's actuals")
        reconciler = make_method(method, **settings)
        past = past.assign(**dict.fromkeys(files.values, np.nan))
    if intervals:
        reconciler.driver.weight_by_std()
    if shares:
        reconciler = (CopulaReconciler if solving.nonnegative else GaussianReconciler)(reconciler)
    fitted = TableReconciler(
        reconciler,
        target=None if history is None else reading.target,
        models=reading.model or None,
        absent=solving.absent,
        combine=solving.combine,
        intervals=intervals or None,
        **files.reading.table_settings(),
        **limits,
    ).set_params(**{"coverage": shares} if shares else {})
    if solving.combine in files.sources[-1].shown:
        raise ValueError(f"The file has a column {solving.combine!r} already. Change --combine.")
    result = fitted.fit(past).transform(table)
    return files, Outcome(fitted, None if history is None else past, table, result, method)


def _without_errors(method: str, shares: list[float], lacking: str) -> str:
    """Return the method to use when there are no past errors, or say that it needs them."""
    name = method.lower().replace("_", "-")
    if shares or name not in ("auto", *WITHOUT_HISTORY):
        make_method(method)  # A misspelt name is the likelier cause.
        raise ValueError(
            f"{'--coverage' if shares else f'--method {method}'} learns from past errors. Pass "
            f"{lacking}."
        )
    if name == "auto":
        warn(f"Without {lacking}, series are weighted by how many they sum (--method struc).")
    return "struc" if name == "auto" else method


def _interval(text: str) -> tuple[str, tuple[str, str, float]]:
    parts = [part.strip() for part in re.split("[,:=]", text)]
    if len(parts) != 4 or not re.fullmatch(r"\d*\.?\d+", parts[3]):
        raise ValueError("--intervals must be like yhat,yhat_lower,yhat_upper,0.8.")
    return parts[0], (parts[1], parts[2], as_share(float(parts[3]), "The coverage in --intervals"))

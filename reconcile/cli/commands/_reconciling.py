"""From a file of forecasts to their `Outcome` and its notes: what `run` and `explain` share."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._engine import ROUNDING_OF_LARGEST
from reconcile._messages import counted, listed, warn
from reconcile._reading import NamedIntervals, base_intervals, find_quantiles
from reconcile.cli._method_names import require_method
from reconcile.cli._options import Reading, Solving
from reconcile.cli._schemas import table_schema
from reconcile.cli._wording import plain_number
from reconcile.cli.commands._methods import NEED_NO_ERRORS, make_method
from reconcile.cli.files import Files, read_files
from reconcile.cli.results import Outcome, TableActuals, by_group_and_output
from reconcile.exceptions import AssumptionWarning, FallbackWarning, UnreliableWarning
from reconcile.hierarchy import NULL
from reconcile.linalg import Array
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler
from reconcile.reconcilers import Reconciler
from reconcile.tables import TableOptions, fit_past, read_past_table

_NAMED_CELLS = 5


def reconcile_file(
    reading: Reading, solving: Solving, base: Path, shares: list[float]
) -> tuple[Files, Outcome]:
    """Read the forecasts and any history, and reconcile. `shares` are the intervals' coverages."""
    _require_actuals_by_measure(reading, solving)
    named = solving.named(reading)
    files = read_files(reading, solving.history, base, named, quantiles=list(solving.quantiles))
    _check_names(files, solving)

    past_table = files.sources[0].table
    forecasts = [*_forecast_columns(files), *solving.quantiles]
    lacking = None
    if solving.history is None:
        lacking = "--history"
    elif not any(model in past_table for model in forecasts):
        lacking = "past forecasts beside the history's actuals"
        # The library takes the models' names from the history.
        past_table = past_table.assign(**dict.fromkeys(forecasts, np.nan))
    method = solving.method
    reconciler: Reconciler | None
    are_quantiles = _are_all_quantiles(files)
    if are_quantiles:  # Their widths give the weights, and their draws the intervals.
        reconciler = _reconciler_of_quantiles(solving)
    else:
        if lacking is not None:
            method = _method_without_errors(method, shares, lacking, forecasts)
        reconciler = _reconciler(method, solving, shares)
    has_no_basis = lacking is not None and require_method(solving.method) == "auto"
    is_plan = solving.spread is None and has_no_basis and bool(solving.limits(reading))
    if are_quantiles and not solving.override:
        is_plan = False  # Limits alone bound the whole distribution, and a plan only its mean.
    if is_plan:
        solving = replace(solving, spread="size")
    options = _table_options(reconciler, files.reading, solving, shares)
    table = files.sources[-1].table
    outcome = _outcome(past_table, table, files.reading, options, method)
    if is_plan and method == "struc" and new_negatives(outcome):  # A plan never does that.
        method = "size"
        options = replace(options, reconciler=_reconciler(method, solving, shares))
        outcome = _outcome(past_table, table, files.reading, options, method)
        text = "That would turn a forecast negative, so the gaps are shared pro rata instead."
        warn(FallbackWarning(text, kind="pro_rata_instead", override="--method"))
    if solving.spread == "size":
        moved = moved_intervals(outcome, table, solving.named_intervals)
        outcome = replace(outcome, columns={**outcome.columns, **moved})
    warn_of_filled_blanks(outcome)
    if require_method(method) == "struc":
        warn_of_new_negatives(outcome)
    return files, outcome


def _require_actuals_by_measure(reading: Reading, solving: Solving) -> None:
    if reading.ratios and solving.history is not None and not reading.measures:
        numerator, denominator = next(iter(reading.ratios.values()))
        raise ValueError(
            "Say which of the history's actuals each measure forecasts, as in "
            f"--target {numerator}=COLUMN --target {denominator}=COLUMN."
        )


def _forecast_columns(files: Files) -> list[str]:
    return [name for name in files.values if name not in files.reading.known]


def _are_all_quantiles(files: Files) -> bool:
    """Tell whether the file has no point forecasts. `--model` makes any column one."""
    columns = _forecast_columns(files)
    if set(files.reading.models) & set(columns):
        return False
    quantiles = {name for found in find_quantiles(columns) for name in found.names}
    return quantiles == set(columns)


def _reconciler_of_quantiles(solving: Solving) -> Reconciler | None:
    """Return the method that was named, or None for the library's own."""
    method = solving.method
    if require_method(method) == "auto":
        if not solving.nonnegative and not solving.fix:
            return None
        method = "ols"  # It is weighted by the widths, like any other.
    return make_method(method, nonnegative=solving.nonnegative, fix=solving.fix)


def _method_without_errors(
    method: str, shares: list[float], lacking: str, columns: list[str]
) -> str:
    """Return the method to use when there are no past errors, or say that it needs them."""
    name = require_method(method)
    if shares:
        raise ValueError(f"--coverage learns from past errors. Pass {lacking}.")
    if name in NEED_NO_ERRORS:
        return method
    if name != "auto":
        raise ValueError(f"--method {method} learns from past errors. Pass {lacking}.")
    text = f"Without {lacking}, series are weighted by how many they sum."
    if find_quantiles(columns):
        text += " That is for point forecasts. Quantiles are weighted by their own widths."
    warn(FallbackWarning(text, kind="no_past_errors", override="--method"))
    return "struc"


def _reconciler(method: str, solving: Solving, shares: list[float]) -> Reconciler:
    reconciler = make_method(method, nonnegative=solving.nonnegative, fix=solving.fix)
    if solving.intervals:
        reconciler.driver.weight_by_std()
    if not shares:
        return reconciler
    if solving.nonnegative:
        return CopulaReconciler(reconciler)
    return GaussianReconciler(reconciler)


def _check_names(files: Files, solving: Solving) -> None:
    """Check the names in `--intervals` and `--combine` against the file's columns."""
    unknown = [model for model in solving.named_intervals if model not in files.values]
    if unknown:
        raise ValueError(
            f"--intervals names {listed(unknown)}, but the models are {listed(files.values)}."
        )
    if solving.combine in files.sources[-1].shown:
        raise ValueError(f"The file has a column {solving.combine!r} already. Change --combine.")


def _table_options(
    reconciler: Reconciler | None, reading: Reading, solving: Solving, shares: list[float]
) -> TableOptions:
    target = None if solving.history is None else reading.measures or reading.target
    limits = solving.limits(reading)
    return TableOptions(
        reconciler=reconciler,
        target=target,
        models=reading.models or None,
        coverage=shares or TableOptions.coverage,
        absent=solving.absent,
        intervals=solving.named_intervals or None,
        fixed=limits.get("fixed"),
        lower=limits.get("lower"),
        upper=limits.get("upper"),
        ratios=reading.ratios or None,
        quantiles=solving.quantiles or "auto",
        combine=solving.combine,
        spread=solving.spread or TableOptions.spread,
    )


def _outcome(
    past_table: pd.DataFrame,
    table: pd.DataFrame,
    reading: Reading,
    options: TableOptions,
    method: str,
) -> Outcome:
    """Fit to `past_table`, and reconcile `table`. Without a history, they are one table.

    Unlike `TableReconciler`, this keeps the history's rows and the solved problems, for the report
    and `explain`.
    """
    past = read_past_table(past_table, table_schema(reading, past_table), options)
    fitted = fit_past(past, options)
    forecasts = fitted.read(table, options, past.rows if table is past_table else None)
    problems = list(fitted.problems(forecasts, options))
    output = forecasts.output
    actuals = None
    if past.columns.actuals is not None:
        actuals = TableActuals(past.rows, past.columns.actuals, past.columns.measures)
    return Outcome(
        method=method,
        rows=forecasts.rows,
        base={model: forecasts.inputs[model].base for model in output.models},
        columns=forecasts.solved(problems),
        intervals=output.intervals,
        problems=by_group_and_output(problems),
        groups=fitted.groups,
        actuals=actuals,
        combined=options.combine,
        ratios=options.ratio_parts,
        quantiles=output.quantiles,
    )


def moved_intervals(
    outcome: Outcome, table: pd.DataFrame, named: NamedIntervals
) -> Mapping[str, Array]:
    """Return the ends of the file's own intervals, scaled as their forecasts were.

    A forecast that was not above zero, or is below it now, shifts its interval instead.
    """
    moved = {}
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        is_scaled = (before > 0) & (after >= 0)
        scale = np.divide(after, before, out=np.ones(len(before)), where=is_scaled)
        is_kept = (after == before) | np.isnan(after - before)
        for interval in base_intervals(model, list(table.columns), named):
            for name in set(interval.ends) - set(outcome.columns):
                end = table[name].to_numpy(dtype=np.float64)
                moved[name] = np.where(is_kept, end, after + scale * (end - before))
    return dict(sorted(moved.items()))


def warn_of_filled_blanks(outcome: Outcome) -> None:
    """A blank is free to take its branch's whole gap, which is wrong if it stood for nothing."""
    rows = outcome.rows
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        filled = np.flatnonzero(np.isnan(before) & ~np.isnan(after))
        if not len(filled):
            continue
        # Blank totals come last, since they are mostly meant to be summed.
        n_blank_keys = (rows.keys.codes[:, rows.series[filled]] == NULL).sum(axis=0)
        named = filled[np.lexsort((-np.abs(after[filled]), n_blank_keys))][:_NAMED_CELLS]
        cells = "; ".join(f"{rows.text(row)} is now {plain_number(after[row])}" for row in named)
        if len(filled) > len(named):
            cells += f"; and {len(filled) - len(named):,} more"
        text = (
            f"{model!r} has {counted(len(filled), 'blank')}. A blank means unknown, and takes "
            f"whatever makes the totals add up: {cells}. Type 0 where there is none, as for a line "
            "that has not launched."
        )
        warn(AssumptionWarning(text, kind="filled_blanks", subject=model))


def new_negatives(outcome: Outcome) -> dict[str, Array]:
    """Return, for each model that has any, the rows whose forecasts have turned negative."""
    found = {}
    for model, before in outcome.base.items():
        rounding = ROUNDING_OF_LARGEST * np.fmax.reduce(np.abs(before), initial=0.0)
        rows = np.flatnonzero((before >= 0) & (outcome.columns[model] < -rounding))
        if len(rows):
            found[model] = rows
    return found


def warn_of_new_negatives(outcome: Outcome) -> None:
    """Name what an equal share of a gap has done to the small series."""
    for model, rows in new_negatives(outcome).items():
        after = outcome.columns[model]
        worst = rows[after[rows].argmin()]
        text = (
            f"{counted(len(rows), 'forecast')} in {model!r} turned negative, such as "
            f"{outcome.rows.text(worst)}, from {plain_number(outcome.base[model][worst])} to "
            f"{plain_number(after[worst])}. Small and large series take the same share of a gap; "
            "--method size shares it pro rata."
        )
        warn(UnreliableWarning(text, kind="turned_negative", subject=model, override="--method"))

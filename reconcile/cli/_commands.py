"""What the commands do, once their arguments are read."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile._messages import counted, silenced, warn
from reconcile.cli._methods import WITHOUT_HISTORY, described, make_method
from reconcile.cli._reading import Reading, read_tables
from reconcile.cli._report import report
from reconcile.cli._trials import FEWEST_ROWS, heading, trial
from reconcile.cli._writing import check_destinations, table_bytes, write_files
from reconcile.linalg import map_rows
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler
from reconcile.tables import Group, TableReconciler, as_frame, split_groups

_SHOWN = 10
_USUAL_METHODS = ["auto", "shr", "wlsv", "struc", "ols", "bottom-up", "top-down"]


def run(
    reading: Reading,
    base: Path,
    history: Path | None,
    output: Path | None,
    page: Path | None,
    *,
    method: str,
    nonnegative: bool,
    fixed: list[str],
    coverages: list[float],
    escape: bool,
    notes: list[str],
) -> None:
    check_destinations([output, page], [base, history])
    if history is None and method.lower() == "auto":
        warn("Without --history, series are weighted by how many they sum (--method struc).")
        method = "struc"
    reconciler = make_method(method, nonnegative=nonnegative, immutable=fixed)
    if history is None and (coverages or method.lower().replace("_", "-") not in WITHOUT_HISTORY):
        raise ValueError(
            f"{'--coverage' if coverages else f'--method {method}'} learns from past errors. Pass "
            "--history."
        )
    shares = [value / 100 if value > 1 else value for value in coverages]
    if not all(0 < share < 1 for share in shares):
        raise ValueError("--coverage must be a share such as 0.9, or a percentage such as 90.")
    tables, models = read_tables(reading, history, base)
    fitted = TableReconciler(
        (CopulaReconciler if nonnegative else GaussianReconciler)(reconciler)
        if shares
        else reconciler,
        target=None if history is None else reading.target,
        models=models,
        **reading.table_settings(),
    ).set_params(**{"coverage": shares} if shares else {})
    result = fitted.fit(tables[0]).transform(tables[-1])
    if reading.order is not None:
        result[reading.order] = result[reading.order].astype(int)
    content = table_bytes(result, output.name if output else "", escape)
    files = {} if page is None else {page: report(fitted, tables[-1], result, method, notes)}
    write_files(files | ({} if output is None else {output: content}))
    if output is None:
        sys.stdout.buffer.write(content)
        sys.stdout.flush()
    for model in models:
        moved = np.fmax.reduce(np.abs(result[model] - tables[-1][model]).to_numpy(), initial=0.0)
        why = (
            f"Each of {len(fitted.groups)} groups has its own fit."
            if reading.by
            else described(method, fitted.reconcilers_[model])
        )
        print(
            f"{model}: reconciled {counted(len(result), 'row')}; the largest change is "
            f"{moved:,.4g}. {why}",
            file=sys.stderr,
        )


def check(reading: Reading, path: Path, tolerance: float) -> bool:
    """Print what does not add up, and return whether everything does."""
    if not tolerance >= 0:
        raise ValueError("--tolerance must not be negative.")
    (table,), names = read_tables(reading, None, path)
    layout = TableReconciler(**reading.table_settings()).layout_for(table.columns)
    frame, gaps, n_checked = as_frame(table), [], 0
    for key, rows in split_groups(frame, reading.by, layout.read(frame)):
        with silenced():
            [(grid, hierarchy)] = Group(layout, rows, None, {}).placed(rows)
        rows, sums = grid.rows, hierarchy.constraints
        is_upper = np.isin(grid.cell % hierarchy.n_nodes, sums.upper)
        for name in names:
            wide = grid.wide(table[name].to_numpy())
            values, summed, size = (
                grid.long(one)
                for one in (wide, *(map_rows(sums.sum_up, w) for w in (wide, np.abs(wide))))
            )
            gap = values - summed
            n_checked += (is_upper & ~np.isnan(gap)).sum()
            if n_open := (is_upper & np.isnan(gap)).sum():
                warn(
                    f"{heading(key, name)}: {counted(n_open, 'sum')} could not be checked, for "
                    "want of a value or a part."
                )
            gaps += [
                (abs(gap[at]), heading(key, name), rows, at, values[at], summed[at])
                for at in np.flatnonzero(np.abs(gap) > tolerance * size).tolist()
            ]
    if not n_checked:
        raise ValueError(
            "There is no sum to check. Aggregate rows need a blank key, or a --marker."
        )
    if not gaps:
        print(f"Everything adds up: {counted(n_checked, 'sum')} checked.")
        return True
    print(f"{len(gaps):,} of {counted(n_checked, 'sum')} do not add up. The largest gaps:")
    for _, name, rows, at, value, parts in sorted(gaps, key=lambda gap: -gap[0])[:_SHOWN]:
        print(
            f"  {name}: {rows.described(at)} is {value:.10g}, but its parts sum to {parts:.10g} "
            f"(off by {value - parts:+.6g})"
        )
    return False


def compare(reading: Reading, history: Path, methods: list[str]) -> None:
    candidates = {name: make_method(name) for name in methods or _USUAL_METHODS}
    (table,), models = read_tables(reading, history, None)
    settings = {"target": reading.target, "models": models, **reading.table_settings()}
    for key, group in (
        TableReconciler(make_method("bottom-up"), **settings).fit(table).groups.items()
    ):
        for model in models:
            result = trial(group, model, candidates)
            if result is None:
                raise ValueError(
                    f"Comparing methods takes a history of {FEWEST_ROWS} dates or cycles, or more."
                )
            scores = pd.concat(
                [result.table(), pd.DataFrame({"method": ["base"], "avg_rel_mse": [1.0]})]
            )
            ranked = result.nemenyi().merge(scores).sort_values("avg_rel_mse", kind="stable")
            shown = ranked[["method", "avg_rel_mse", "mean_rank"]].set_axis(
                ["method", "relative MSE", "mean rank"], axis=1
            )
            print(
                f"{heading(key, model)}: tested on the last {counted(len(result.actual), 'row')} "
                "of the history; below 1 is a gain."
            )
            print(shown.to_string(index=False, float_format="%.3f"))
            for name, error in result.failures.groupby("method")["error"].first().items():
                print(f"{name} failed: {error}")

"""`reconcile demo`: reconciles generated retail forecasts, and can write them as files."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile.cli.files import table_bytes, write_files
from reconcile.datasets import make_retail
from reconcile.hierarchy import Hierarchy
from reconcile.metrics import avg_rel_mse
from reconcile.reconcilers import MinTReconciler


def show_demo() -> None:
    """Print each level's gaps and errors, before and after reconciling."""
    data = make_retail()
    hierarchy = data.hierarchy
    reconciled = MinTReconciler(hierarchy, "shr").fit(data.residuals).transform(data.base)
    by_level = avg_rel_mse(data.actual, reconciled, data.base, hierarchy=hierarchy, by="level")
    table = pd.DataFrame(
        {
            "level": by_level["level"],
            "series": [len(nodes) for nodes in hierarchy.levels.values()],
            "gap before": _largest_gaps(data.base, hierarchy),
            "gap after": _largest_gaps(reconciled, hierarchy),
            "RMSE before": _rmse(data.actual - data.base, hierarchy),
            "RMSE after": _rmse(data.actual - reconciled, hierarchy),
            "relative MSE": by_level["avg_rel_mse"],
        }
    )
    gap_before = hierarchy.incoherence(data.base)
    gap_after = hierarchy.incoherence(reconciled)
    overall = avg_rel_mse(data.actual, reconciled, data.base)
    print(f"Generated sales: {hierarchy.n_nodes} series, reconciled by MinT with shrinkage.\n")
    print(table.to_string(index=False, float_format="%.2f"))
    print("\nA gap is the largest difference between a series and the sum of its parts.")
    print(f"Incoherence (the largest gap): {gap_before:.2f} before, {gap_after:.2f} after.")
    print(f"Relative MSE over all series: {overall:.3f} (below 1 is a gain).")


def _largest_gaps(forecasts: pd.DataFrame, hierarchy: Hierarchy) -> list[float]:
    """Return each level's largest gap, for forecasts of shape (n_dates, n_nodes)."""
    summed = hierarchy.aggregate(forecasts.iloc[:, hierarchy.bottom])
    gaps = np.abs(forecasts - summed).to_numpy()
    return [gaps[:, nodes].max() for nodes in hierarchy.levels.values()]


def _rmse(errors: pd.DataFrame, hierarchy: Hierarchy) -> list[float]:
    """Return each level's root mean square, for errors of shape (n_dates, n_nodes)."""
    squares = errors.to_numpy() ** 2
    return [np.sqrt(squares[:, nodes].mean()) for nodes in hierarchy.levels.values()]


def write_demo(folder: Path) -> None:
    """Write the example's three files, and print commands to try on them."""
    data = make_retail()
    tables = {
        folder / "sales.csv": data.sales,
        folder / "history.csv": data.past_table,
        folder / "forecasts.csv": data.base_table,
    }
    contents = {path: table_bytes(table, path.name) for path, table in tables.items()}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise ValueError(f"{path} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    write_files(contents)

    quoted = {path.stem: shlex.quote(str(path)) for path in tables}
    structure = f"--structure '{data.structure}'"
    print("\nTry:")
    print(f"  reconcile forecast {quoted['sales']} {structure} --horizon 14 -o ahead.csv")
    print(
        f"  reconcile run {quoted['forecasts']} --history {quoted['history']} {structure} "
        "--time date --target sales -o reconciled.csv --report report.html"
    )

"""The demonstration on generated retail data."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd

from reconcile.cli.files._writing import table_bytes, write_files
from reconcile.datasets import make_retail
from reconcile.metrics import avg_rel_mse
from reconcile.reconcilers import MinTReconciler


def show_demo() -> None:
    data = make_retail()
    hierarchy = data.hierarchy
    reconciled = MinTReconciler(hierarchy, "shr").fit(data.residuals).transform(data.base)
    relative = avg_rel_mse(data.actual, reconciled, data.base, hierarchy=hierarchy, by="level")
    table = pd.DataFrame(
        {"level": relative["level"], "series": map(len, hierarchy.levels.values())}
    )
    for name, forecast in (("before", data.base), ("after", reconciled)):
        gaps = np.abs(forecast - hierarchy.aggregate(forecast.iloc[:, hierarchy.bottom])).to_numpy()
        table[f"gap {name}"] = [gaps[:, nodes].max() for nodes in hierarchy.levels.values()]
    for name, forecast in (("before", data.base), ("after", reconciled)):
        squares = (data.actual - forecast).to_numpy() ** 2
        table[f"RMSE {name}"] = [np.sqrt(squares[:, at].mean()) for at in hierarchy.levels.values()]
    table["relative MSE"] = relative["avg_rel_mse"]
    before, after = hierarchy.incoherence(data.base), hierarchy.incoherence(reconciled)
    overall = avg_rel_mse(data.actual, reconciled, data.base)
    print(f"Generated sales: {hierarchy.n_nodes} series, reconciled by MinT with shrinkage.\n")
    print(table.to_string(index=False, float_format="%.2f"))
    print("\nA gap is the largest difference between a series and the sum of its parts.")
    print(f"Incoherence (the largest gap): {before:.2f} before, {after:.2f} after.")
    print(f"Relative MSE over all series: {overall:.3f} (below 1 is a gain).")


def write_demo(folder: Path) -> None:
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
    sales, history, base = (shlex.quote(str(path)) for path in tables)
    print(
        f"\nTry:\n  reconcile forecast {sales} --structure '{data.structure}' --horizon 14 "
        "-o ahead.csv\n"
        f"  reconcile run {base} --history {history} --structure '{data.structure}' "
        "--time date --target sales -o reconciled.csv --report report.html"
    )

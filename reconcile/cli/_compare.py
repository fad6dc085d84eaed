"""`reconcile compare`."""

from pathlib import Path

import pandas as pd

from reconcile._messages import counted, warn
from reconcile.cli._methods import make_method
from reconcile.cli._options import Reading
from reconcile.cli._trials import FEWEST_ROWS, heading, trial
from reconcile.cli.files import read_files
from reconcile.tables import TableReconciler

_USUAL_METHODS = ["auto", "shr", "wlsv", "struc", "ols", "bottom-up", "top-down"]


def compare_methods(reading: Reading, history: Path, methods: list[str]) -> None:
    candidates = {name: make_method(name) for name in methods or _USUAL_METHODS}
    reading, (source,), _ = read_files(reading, history, None)
    settings = {
        "target": reading.target,
        "models": reading.model or None,
        **reading.table_settings(),
    }
    fitted = TableReconciler(make_method("bottom-up"), **settings).fit(source.table)
    if reading.grain or reading.end:
        warn("The methods are compared across series, at the finest grain.")
    for key, group in fitted.groups.items():
        for model in fitted.models_:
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

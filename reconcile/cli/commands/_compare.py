"""`reconcile compare`: ranks methods by a backtest on past forecasts."""

from pathlib import Path

import pandas as pd

from reconcile._messages import counted, warn
from reconcile.cli._options import Reading
from reconcile.cli._schemas import table_schema
from reconcile.cli.commands._methods import make_method
from reconcile.cli.files import read_files
from reconcile.cli.results import FEWEST_ROWS, title_of, try_methods
from reconcile.exceptions import FallbackWarning
from reconcile.model_selection import BacktestResult
from reconcile.tables import TableOptions, fit_table

_USUAL_METHODS = ["auto", "shr", "wlsv", "struc", "ols", "bottom-up", "top-down"]


def compare_methods(reading: Reading, history: Path, names: list[str]) -> None:
    """Print a ranking of the methods with these `names`, for each group and model."""
    methods = {name: make_method(name) for name in names or _USUAL_METHODS}
    reading, (source,), _ = read_files(reading, history, None)
    # The fit only puts the history into arrays, and bottom-up has nothing to learn.
    options = TableOptions(make_method("bottom-up"), reading.target, reading.models or None)
    fitted = fit_table(source.table, table_schema(reading, source.table), options)
    if fitted.schema.is_calendar:
        text = "The methods are compared across series, at the finest grain."
        warn(FallbackWarning(text, kind="finest_grain_only"))
    for key, group in fitted.groups.items():
        for model in fitted.models:
            result = try_methods(group, model, methods)
            if result is None:
                raise ValueError(
                    f"Comparing methods takes a history of {FEWEST_ROWS} dates or cycles, or more."
                )
            _print_ranking(title_of(key, model), result)


def _print_ranking(title: str, result: BacktestResult) -> None:
    base_score = pd.DataFrame({"method": ["base"], "avg_rel_mse": [1.0]})
    scores = pd.concat([result.table(), base_score])
    ranking = result.nemenyi().merge(scores).sort_values("avg_rel_mse", kind="stable")
    headers = {"method": "method", "avg_rel_mse": "relative MSE", "mean_rank": "mean rank"}
    ranking = ranking[list(headers)].rename(columns=headers)
    print(
        f"{title}: tested on the last {counted(len(result.actual), 'row')} of the history; below 1 "
        "is a gain."
    )
    print(ranking.to_string(index=False, float_format="%.3f"))
    for name, error in result.failures.groupby("method")["error"].first().items():
        print(f"{name} failed: {error}")

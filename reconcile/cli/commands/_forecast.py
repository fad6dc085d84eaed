"""`reconcile forecast`: from a file of sales to forecasts that add up."""

import re
import sys
from pathlib import Path

from reconcile._messages import counted, listed, warn
from reconcile._typing import Names
from reconcile.cli._notes import Notes
from reconcile.cli._options import Forecasting, Reading, Writing
from reconcile.cli._schemas import sales_schema
from reconcile.cli.commands._delivery import deliver
from reconcile.cli.files import Files, check_destinations, read_files
from reconcile.cli.results import Outcome, SalesActuals
from reconcile.exceptions import AssumptionWarning
from reconcile.forecasting import (
    FORECAST,
    FittedModels,
    ForecastOptions,
    Prediction,
    forecast_table,
    future_timelines,
    predict,
    read_sales,
)


def forecast_file(
    reading: Reading, forecasting: Forecasting, writing: Writing, path: Path, notes: Notes
) -> None:
    """Forecast the sales in a file, write the result, and print a summary to standard error."""
    check_destinations([writing.output, writing.report], [path])
    files = read_files(reading, None, path, are_sales=True)
    reading = files.reading
    target = _sales_column(files)
    table = files.sources[0].table[[*reading.keys, reading.time, target]]
    options = _forecast_options(forecasting, target, writing.shares)

    sales = read_sales(table, sales_schema(reading, table), options)
    lines = future_timelines(sales, forecasting.horizon, options)  # It refuses before the slow fit.
    fitted = FittedModels.fit(sales, options)
    prediction = predict(fitted, lines, options)

    outcome = _outcome(fitted, prediction, options)
    result = forecast_table(sales, prediction)
    deliver(outcome, result, result.drop(columns=list(prediction.columns)), writing, notes)
    print(
        f"Forecast {counted(sales.series.n_nodes, 'series')}, "
        f"{counted(forecasting.horizon, 'period')} ahead, with Smoother. "
        f"{outcome.describe_method(FORECAST)}",
        file=sys.stderr,
    )


def _sales_column(files: Files) -> str:
    """Return the column of `--target`, or "y", or the one column of numbers."""
    if "y" in files.values:
        return "y"
    if len(files.values) > 1:
        raise ValueError(
            f"The sales may be in {listed(files.values)}. Name the column with --target."
        )
    (name,) = files.values
    if not files.reading.models and files.sources[0].wide is None:
        text = f"The sales are taken from the column {name!r}. --target names another."
        warn(AssumptionWarning(text, kind="sales_column", subject=name, override="--target"))
    return name


def _forecast_options(
    forecasting: Forecasting, target: str, shares: list[float]
) -> ForecastOptions:
    freq: str | int | None = forecasting.freq
    if forecasting.freq is not None and forecasting.freq.isdecimal():
        freq = int(forecasting.freq)
    closed: Names | bool = forecasting.closed or "auto"
    if forecasting.no_closed:
        closed = False
    nonnegative: str | bool = "auto"
    if forecasting.nonnegative is not None:
        nonnegative = forecasting.nonnegative
    grains = re.findall(r"[^,\s]+", ",".join(forecasting.grains or ()))
    return ForecastOptions(
        freq=freq,
        grains=grains or None,
        target=target,
        coverage=shares or None,
        absent=forecasting.absent,
        closed=closed,
        nonnegative=nonnegative,
    )


def _outcome(fitted: FittedModels, prediction: Prediction, options: ForecastOptions) -> Outcome:
    return Outcome(
        method="auto",
        rows=prediction.rows,
        base={FORECAST: prediction.columns["base"]},
        columns=prediction.columns,
        intervals={FORECAST: options.intervals},
        problems={(None, FORECAST): prediction.problems},
        groups={None: prediction.group},
        actuals=SalesActuals(fitted, prediction),
    )

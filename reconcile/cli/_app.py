"""The commands and their arguments.

Each imports its work only when it runs, so that help and usage errors need not wait for pandas and
scikit-learn. `context.obj` holds the `Notes` that `main` gathers.
"""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from reconcile._messages import require_choice
from reconcile.cli._method_names import METHOD_HELP, require_method
from reconcile.cli._options import (
    ABSENT_CHOICES,
    DEFAULT_TOLERANCE,
    Forecasting,
    Planning,
    Reading,
    Solving,
    Writing,
)
from reconcile.cli._typer_tools import (
    COLUMNS,
    METHOD,
    OUTPUT,
    SPELLING,
    Grouped,
    option,
    with_shared_options,
)

_GAP_STATUS = 1

app = typer.Typer(
    help="Make forecasts for totals and their parts add up. Reads CSV, TSV, Parquet and xlsx.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_ForecastFile = Annotated[
    Path,
    Argument(help="The forecasts: a row for each series and date, or dates across the columns."),
]
_Targets = Annotated[
    list[str] | None,
    option(
        COLUMNS,
        "The history's actuals. Default: y. With several measures, repeat FORECAST=ACTUALS.",
        value="COLUMN",
    ),
]


@app.command(cls=Grouped)
@with_shared_options("model", "by", "grain", "end", "order", "dated_by", "history_sheet")
def forecast(
    context: typer.Context,
    sales: Annotated[Path, Argument(help="The history of the bottom series.")],
    reading: Reading,
    forecasting: Forecasting,
    planning: Planning,
    writing: Writing,
    target: Annotated[
        list[str] | None,
        option(
            COLUMNS,
            "The sales; repeat it for several measures. Default: y, or the one column of numbers.",
            value="COLUMN",
        ),
    ] = None,
) -> None:
    """Forecast every series from a history, so that all adds up."""
    # The sales are found as a model's column is: by name, or as the one column of numbers.
    reading = replace(reading, target=None, model=list(dict.fromkeys(target or ())))
    from reconcile.cli.commands._forecast import forecast_file

    forecast_file(reading, forecasting, planning, writing, sales, context.obj)


@app.command(cls=Grouped)
@with_shared_options(
    "ratio", "by", "end", "order", "dated_by", "history_sheet", "coverage", "layout"
)
def score(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A saved forecast, as `forecast` or `run` wrote it.")],
    actuals: Annotated[
        Path,
        option(COLUMNS, "The sales by now, best with last year's too.", value="FILE"),
    ],
    reading: Reading,
    writing: Writing,
    target: Annotated[
        list[str] | None,
        option(COLUMNS, "The sales. Default: y, or the one column of numbers.", value="COLUMN"),
    ] = None,
    absent: Annotated[
        str,
        option(METHOD, "What a series with no row of actuals has sold.", value="auto|zero|unknown"),
    ] = "auto",
    actuals_sheet: Annotated[
        str | None, option(SPELLING, "The same as --sheet, for the actuals.", value="NAME")
    ] = None,
) -> None:
    """Say how a saved forecast has done, and whether its overrides helped."""
    require_choice("--absent", absent, ABSENT_CHOICES)
    of_actuals = replace(reading, target=None, model=None, grain=None, sheet=actuals_sheet)
    if target:
        if len(set(target)) > 1:
            raise ValueError("score takes one --target. Run it once for each measure.")
        of_actuals = replace(of_actuals, model=target[:1])
        reading = replace(reading, target=target[0])

    from reconcile.cli.commands._score import score_file

    score_file(reading, file, of_actuals, actuals, absent, writing, context.obj)


@app.command(cls=Grouped)
@with_shared_options()
def run(
    context: typer.Context,
    base: _ForecastFile,
    reading: Reading,
    solving: Solving,
    writing: Writing,
    target: _Targets = None,
) -> None:
    """Reconcile a file of forecasts."""
    from reconcile.cli.commands._run import run_file

    run_file(reading.with_targets(target), solving, writing, base, context.obj)


@app.command(cls=Grouped)
@with_shared_options("history_sheet")
def check(
    context: typer.Context,
    file: _ForecastFile,
    reading: Reading,
    target: Annotated[str | None, option(COLUMNS, "The same as --model.", value="COLUMN")] = None,
    tolerance: Annotated[
        float, option(METHOD, "The gap allowed, as a share of the sum of the parts.", value="SHARE")
    ] = DEFAULT_TOLERANCE,
    strict: Annotated[
        bool, option(METHOD, "Fail too if anything could not be checked.", "--strict")
    ] = False,
) -> None:
    """Say what does not add up. The exit status is 1 if there is a gap, and 2 on an error."""
    from reconcile.cli.commands._check import check_file

    # Actuals and forecasts are checked alike.
    columns = reading.models
    if target:
        columns = [target, *columns]
    reading = replace(reading, target=None, model=list(dict.fromkeys(columns)))
    if not check_file(reading, file, tolerance, strict, context.obj.flags):
        raise typer.Exit(_GAP_STATUS)


@app.command(cls=Grouped)
@with_shared_options()
def explain(
    base: _ForecastFile,
    reading: Reading,
    solving: Solving,
    target: _Targets = None,
    series: Annotated[
        str | None,
        option(
            OUTPUT,
            "Its name, such as state=NSW, NSW or total. Default: the one that moved most.",
            value="NAME",
        ),
    ] = None,
    date: Annotated[
        str | None, option(OUTPUT, "Its date. Default: where it moved most.", "--at", value="DATE")
    ] = None,
    at_grain: Annotated[
        str | None, option(OUTPUT, "Its grain or order, where that date has several.", value="NAME")
    ] = None,
) -> None:
    """Say why one forecast moved."""
    from reconcile.cli.commands._explain import explain_row

    explain_row(reading.with_targets(target), solving, base, series, date, at_grain)


@app.command(cls=Grouped)
@with_shared_options("history_sheet", "ratio")
def compare(
    reading: Reading,
    file: Annotated[Path | None, Argument(help="Past actuals and forecasts.")] = None,
    history: Annotated[
        Path | None, option(COLUMNS, "The same as the argument.", value="FILE")
    ] = None,
    method: Annotated[
        list[str] | None, option(METHOD, f"{METHOD_HELP} Repeatable.", value="NAME")
    ] = None,
) -> None:
    """Rank methods by a backtest on past forecasts."""
    past = history or file
    if past is None:
        raise ValueError("compare needs a file of past actuals and forecasts.")
    methods = method or []
    for name in methods:
        require_method(name)

    from reconcile.cli.commands._compare import compare_methods

    compare_methods(reading, past, methods)


@app.command()
def demo(
    write: Annotated[
        Path | None, Option(help="Also write the example files into this folder.")
    ] = None,
) -> None:
    """Reconcile generated retail forecasts, and show the gain."""
    from reconcile.cli.commands._demo import show_demo, write_demo

    show_demo()
    if write is not None:
        write_demo(write)

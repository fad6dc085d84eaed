"""The commands' arguments, and how messages reach the user."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from reconcile.cli._check import check_file
from reconcile.cli._compare import compare_methods
from reconcile.cli._demo import show_demo, write_demo
from reconcile.cli._explain import explain_row
from reconcile.cli._forecast import forecast_file
from reconcile.cli._options import (
    CALENDAR,
    COLUMNS,
    METHOD,
    METHOD_HELP,
    OUTPUT,
    Grouped,
    Reading,
    Solving,
    Writing,
    option,
    with_shared_options,
)
from reconcile.cli._run import run_file
from reconcile.exceptions import ConvergenceError

_ERROR_STATUS = 2

app = typer.Typer(
    help="Make forecasts for totals and their parts add up. Reads CSV, TSV, Parquet and xlsx.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

_FLAGS = {"models": "model", "markers": "marker", "fixed": "override", "dated_by": "dated-by"} | {
    name: name
    for name in (
        "time",
        "target",
        "by",
        "order",
        "grain",
        "end",
        "absent",
        "intervals",
        "combine",
        "lower",
        "upper",
        "coverage",
    )
}
_ARGUMENT = re.compile(rf"(?<![\w/'])({'|'.join(_FLAGS)})=(?=[\s.,;)]|$)")

Base = Annotated[
    Path,
    Argument(help="The forecasts: a row for each series and date, or dates across the columns."),
]


@app.command(cls=Grouped)
@with_shared_options("model", "by", "grain", "end", "order", "dated_by", "history_sheet")
def forecast(
    context: typer.Context,
    sales: Annotated[Path, Argument(help="The history of the bottom series.")],
    reading: Reading,
    writing: Writing,
    horizon: Annotated[int, option(METHOD, "How many periods to forecast.", value="N")],
    target: Annotated[
        str | None,
        option(COLUMNS, "The sales. Default: y, or the one column of numbers.", value="COLUMN"),
    ] = None,
    grains: Annotated[
        list[str] | None,
        option(CALENDAR, "Longer periods to forecast too, such as week,month.", value="NAMES"),
    ] = None,
    freq: Annotated[
        str | None,
        option(CALENDAR, "The period, such as D or MS. Default: as the dates show.", value="ALIAS"),
    ] = None,
) -> None:
    """Forecast every series from a history, so that all adds up."""
    reading = replace(reading, target=None, model=[target] if target else None)
    forecast_file(reading, writing, sales, horizon, grains or [], freq, context.obj)


@app.command(cls=Grouped)
@with_shared_options()
def run(
    context: typer.Context, base: Base, reading: Reading, solving: Solving, writing: Writing
) -> None:
    """Reconcile a file of forecasts."""
    run_file(reading, solving, writing, base, context.obj)


@app.command(cls=Grouped)
@with_shared_options("history_sheet")
def check(
    file: Base,
    reading: Reading,
    target: Annotated[str | None, option(COLUMNS, "The same as --model.", value="COLUMN")] = None,
    tolerance: Annotated[
        float, option(METHOD, "The gap allowed, as a share of the sum of the parts.", value="SHARE")
    ] = 1e-6,
    strict: Annotated[
        bool, option(METHOD, "Fail too if anything could not be checked.", "--strict")
    ] = False,
) -> None:
    """Say what does not add up. The exit status is 1 if there is a gap, and 2 on an error."""
    columns = list(dict.fromkeys(filter(None, [target, *reading.models])))
    if not check_file(replace(reading, target=None, model=columns), file, tolerance, strict):
        raise typer.Exit(1)


@app.command(cls=Grouped)
@with_shared_options()
def explain(
    base: Base,
    reading: Reading,
    solving: Solving,
    series: Annotated[
        str | None,
        option(
            OUTPUT,
            "Its name, such as state=NSW, NSW or total. Default: the one that moved most.",
            value="NAME",
        ),
    ] = None,
    at: Annotated[
        str | None, option(OUTPUT, "Its date. Default: where it moved most.", value="DATE")
    ] = None,
    at_grain: Annotated[
        str | None, option(OUTPUT, "Its grain or order, where that date has several.", value="NAME")
    ] = None,
) -> None:
    """Say why one forecast moved."""
    explain_row(reading, solving, base, series, at, at_grain)


@app.command(cls=Grouped)
@with_shared_options("history_sheet")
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
    if (past := history or file) is None:
        raise ValueError("compare needs a file of past actuals and forecasts.")
    compare_methods(reading, past, method or [])


@app.command()
def demo(
    write: Annotated[
        Path | None, Option(help="Also write the example files into this folder.")
    ] = None,
) -> None:
    """Reconcile generated retail forecasts, and show the gain."""
    show_demo()
    if write is not None:
        write_demo(write)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    notes: list[str] = []

    def note(message: object, *_: Any, **__: Any) -> None:
        if (text := _one_line(message)) not in notes:
            notes.append(text)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # Labels may not fit the terminal's code page.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = note
            status = app(arguments, "reconcile", standalone_mode=False, obj=notes)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        print(f"Error: {_explained(error)}", file=sys.stderr)
        return _ERROR_STATUS
    for text in notes:
        print(f"Note: {text}", file=sys.stderr)
    return int(status or 0)


def _explained(error: Exception) -> str:
    if hasattr(error, "format_message"):
        return f"{_one_line(error.format_message())} See --help."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    is_expected = isinstance(
        error, ValueError | MemoryError | OSError | ImportError | ConvergenceError
    )
    return _one_line(error if is_expected else f"Unexpected {type(error).__name__}: {error}")


def _one_line(message: object) -> str:
    """Name flags in place of the library's arguments, and drop lines that point into a formula."""
    text = " ".join(str(message).split("\n    ")[0].split())
    return _ARGUMENT.sub(lambda match: f"--{_FLAGS[match[1]]}", text)

"""The commands' arguments, and how messages reach the user."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from reconcile._messages import require_choice
from reconcile.cli import _commands
from reconcile.cli._dates import ORDERS
from reconcile.cli._demo import show_demo, write_demo
from reconcile.cli._methods import METHODS
from reconcile.cli._reading import Reading
from reconcile.exceptions import ConvergenceError

_ERROR_STATUS = 2

app = typer.Typer(
    help="Make forecasts for totals and their parts add up. Reads CSV, TSV, Parquet and xlsx.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

Structure = Annotated[
    str, Option(help='The key columns: / nests and * crosses, as in "state/store * product".')
]
Time = Annotated[str, Option(help="The column of dates.")]
Target = Annotated[str, Option(help="The history's column of actuals.")]
Models = Annotated[
    list[str] | None, Option(help="A column of forecasts; repeatable. Default: all other numbers.")
]
By = Annotated[
    list[str] | None,
    Option(help="A column that splits the table into separate hierarchies; repeatable."),
]
Order = Annotated[str | None, Option(help="The column with each row's number of finest periods.")]
Markers = Annotated[
    list[str] | None,
    Option(help="A key that means 'all'; repeatable. Default: blank, else All or Total."),
]
Decimal = Annotated[
    str | None, Option(help="The decimal mark, . or , where the file does not show it.")
]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd, where the dates do not show it.")]
Encoding = Annotated[str | None, Option(help="The code page of text files, such as cp1250.")]
_METHOD_HELP = f"{', '.join(METHODS)}, or a covariance for MinT such as shr, wlsv, struc or ols."


def _reading(options: dict[str, Any]) -> Reading:
    require_choice("--decimal", options["decimal"], (None, ".", ","))
    require_choice("--date-order", options["date_order"], (None, *ORDERS))
    plain = ("structure", "time", "order", "decimal", "date_order", "encoding")
    lists = {"values": "model", "by": "by", "markers": "marker"}
    settings: dict[str, Any] = {name: options[name] for name in plain} | {
        name: list(options[flag] or ()) for name, flag in lists.items()
    }
    return Reading(target=options["target"], **settings)


@app.command()
def run(
    context: typer.Context,
    base: Annotated[Path, Argument(help="The forecasts: a row for each series and date.")],
    structure: Structure,
    time: Time = "ds",
    target: Target = "y",
    history: Annotated[
        Path | None, Option(help="Past actuals and forecasts, in the same form.")
    ] = None,
    output: Annotated[
        Path | None,
        Option(
            "--output", "-o", help="Its ending sets the format. Default: CSV to standard output."
        ),
    ] = None,
    method: Annotated[str, Option(help=_METHOD_HELP)] = "auto",
    nonnegative: Annotated[
        bool, Option("--nonnegative", help="Allow no negative forecast.")
    ] = False,
    fix: Annotated[
        list[str] | None,
        Option(help="A series or level that keeps its forecasts, such as total; repeatable."),
    ] = None,
    coverage: Annotated[
        list[float] | None, Option(help="Add intervals, such as 0.9; repeatable.")
    ] = None,
    report: Annotated[Path | None, Option(help="Write an HTML report to this file.")] = None,
    model: Models = None,
    by: By = None,
    order: Order = None,
    marker: Markers = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
    escape: Annotated[
        bool, Option(help="In CSV, put an apostrophe before labels that look like formulas.")
    ] = True,
) -> None:
    """Reconcile a file of forecasts."""
    _commands.run(
        _reading(context.params),
        base,
        history,
        output,
        report,
        method=method,
        nonnegative=nonnegative,
        fixed=fix or [],
        coverages=coverage or [],
        escape=escape,
        notes=context.obj,
    )


@app.command()
def check(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A row for each series and date.")],
    structure: Structure,
    time: Time = "ds",
    target: Annotated[str | None, Option(help="A column to check; the same as --model.")] = None,
    tolerance: Annotated[
        float, Option(help="The gap allowed, as a share of the sum of the parts.")
    ] = 1e-6,
    model: Models = None,
    by: By = None,
    order: Order = None,
    marker: Markers = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
) -> None:
    """Say what does not add up. The exit status is 0 if all does, 1 if not, and 2 on an error."""
    columns = list(dict.fromkeys(filter(None, [target, *(model or [])])))
    if not _commands.check(
        _reading(context.params | {"target": None, "model": columns}), file, tolerance
    ):
        raise typer.Exit(1)


@app.command()
def compare(
    context: typer.Context,
    structure: Structure,
    file: Annotated[Path | None, Argument(help="Past actuals and forecasts.")] = None,
    time: Time = "ds",
    target: Target = "y",
    history: Annotated[Path | None, Option(help="The same as FILE.")] = None,
    method: Annotated[list[str] | None, Option(help=f"{_METHOD_HELP} Repeatable.")] = None,
    model: Models = None,
    by: By = None,
    order: Order = None,
    marker: Markers = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    encoding: Encoding = None,
) -> None:
    """Rank methods by a backtest on past forecasts."""
    if (past := history or file) is None:
        raise ValueError("compare needs a file of past actuals and forecasts.")
    _commands.compare(_reading(context.params), past, method or [])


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
    is_expected = isinstance(error, ValueError | MemoryError | OSError | ConvergenceError)
    return _one_line(error if is_expected else f"Unexpected {type(error).__name__}: {error}")


def _one_line(message: object) -> str:
    """Drop the lines that only point at a place in a formula."""
    return " ".join(str(message).split("\n    ")[0].split())

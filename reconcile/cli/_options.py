"""The options that several commands share, and how `--help` groups them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from reconcile._messages import require_choice
from reconcile.cli._methods import METHODS
from reconcile.hierarchy import formula_keys

ORIGIN = "cutoff"
METHOD_HELP = f"{', '.join(METHODS)}, or a covariance for MinT such as shr, wlsv, struc or ols."
COLUMNS, CALENDAR, METHOD, LIMITS, OUTPUT, READING = _GROUPS = (
    "What the file holds",
    "Sums along time",
    "Method",
    "Overrides and limits",
    "Output",
    "How the file is spelt",
)


def option(group: str, help: str, *flags: str, value: str | None = None) -> Any:
    return Option(*flags, help=help, rich_help_panel=group, metavar=value)


def _column(group: str, help: str) -> Any:
    return option(group, help, value="COLUMN")


@dataclass(frozen=True)
class Reading:
    """What the files hold."""

    structure: Annotated[
        str | None,
        option(
            COLUMNS,
            'The key columns: / nests and * crosses, as in "state/store * product".',
            value="FORMULA",
        ),
    ] = None
    time: Annotated[
        str | None, _column(COLUMNS, "The dates. Default: ds, or else the one that fits.")
    ] = None
    target: Annotated[str | None, _column(COLUMNS, "The history's actuals.")] = "y"
    model: Annotated[
        list[str] | None, _column(COLUMNS, "Forecasts; repeatable. Default: all other numbers.")
    ] = None
    by: Annotated[
        list[str] | None,
        _column(COLUMNS, "Splits the table into separate hierarchies; repeatable."),
    ] = None
    marker: Annotated[
        list[str] | None,
        option(
            COLUMNS,
            "A key that means 'all'; repeatable. Default: blank, All or Total.",
            value="KEY",
        ),
    ] = None
    grain: Annotated[
        str | None, _column(CALENDAR, "Each row's kind of period: day, week, month and so on.")
    ] = None
    end: Annotated[
        str | None, _column(CALENDAR, "Each row's last day, for a calendar of your own.")
    ] = None
    order: Annotated[
        str | None, _column(CALENDAR, "Each row's number of finest periods, in a fixed cycle.")
    ] = None
    dated_by: Annotated[
        str, option(CALENDAR, "Which end dates a longer period.", value="auto|start|end")
    ] = "auto"
    sheet: Annotated[
        str | None,
        option(READING, "A workbook's sheet. Default: the first visible one.", value="NAME"),
    ] = None
    history_sheet: Annotated[
        str | None, option(READING, "The same, for the history.", value="NAME")
    ] = None
    decimal: Annotated[
        str | None,
        option(READING, "The decimal mark, where the file does not show it.", value=".|,"),
    ] = None
    date_order: Annotated[
        str | None, option(READING, "Where the dates do not show it.", value="dmy|mdy|ymd")
    ] = None
    encoding: Annotated[
        str | None, option(READING, "The code page of text files, such as cp1250.", value="NAME")
    ] = None

    def __post_init__(self) -> None:
        require_choice("--decimal", self.decimal, (None, ".", ","))
        require_choice("--date-order", self.date_order, (None, "dmy", "mdy", "ymd"))

    @property
    def keys(self) -> list[str]:
        return [*(self.by or ()), *(() if self.structure is None else formula_keys(self.structure))]

    @property
    def models(self) -> list[str]:
        return list(self.model or ())

    @property
    def named(self) -> list[str]:
        """Every column that these options name."""
        single = (self.time, self.order, self.grain, self.end, self.target)
        return [*self.keys, *filter(None, single), *self.models]

    def table_settings(self) -> dict[str, Any]:
        """Words for totals are blank by now, but for those of `marker`."""
        names = ("structure", "time", "order", "grain", "end", "dated_by")
        plain = {name: vars(self)[name] for name in names}
        return plain | {"by": self.by or None, "markers": self.marker or None}


@dataclass(frozen=True)
class Solving:
    """How forecasts are reconciled."""

    history: Annotated[
        Path | None, option(COLUMNS, "Past actuals and forecasts, in the same form.", value="FILE")
    ] = None
    method: Annotated[str, option(METHOD, METHOD_HELP, value="NAME")] = "auto"
    combine: Annotated[
        str | None,
        option(
            METHOD, "Add a column of this name: one forecast from all the models.", value="NAME"
        ),
    ] = None
    intervals: Annotated[
        list[str] | None,
        option(
            METHOD,
            "A model's own interval, to weight it by; repeatable. Columns such as model-lo-80 "
            "are found without this.",
            value="MODEL,LOWER,UPPER,COVERAGE",
        ),
    ] = None
    absent: Annotated[
        str,
        option(
            METHOD, "What a series is on a date where it has no row.", value="auto|zero|unknown"
        ),
    ] = "auto"
    nonnegative: Annotated[bool, option(LIMITS, "Allow no negative forecast.", "--nonnegative")] = (
        False
    )
    fix: Annotated[
        list[str] | None,
        option(
            LIMITS,
            "A series or level that keeps its forecasts, such as total; repeatable.",
            value="NAME",
        ),
    ] = None
    override: Annotated[
        str | None, _column(LIMITS, "Values that the result must take; blank elsewhere.")
    ] = None
    lower: Annotated[str | None, _column(LIMITS, "Lower limits; blank where there is none.")] = None
    upper: Annotated[str | None, _column(LIMITS, "Upper limits; blank where there is none.")] = None


@dataclass(frozen=True)
class Writing:
    """What is written, and where."""

    output: Annotated[
        Path | None,
        option(
            OUTPUT,
            "Its ending sets the format: csv, tsv, parquet or xlsx. Default: CSV to standard "
            "output.",
            "--output",
            "-o",
            value="FILE",
        ),
    ] = None
    report: Annotated[Path | None, option(OUTPUT, "Write an HTML report.", value="FILE")] = None
    coverage: Annotated[
        list[float] | None, option(OUTPUT, "Add intervals, such as 0.9; repeatable.", value="SHARE")
    ] = None
    escape: Annotated[
        bool, option(OUTPUT, "In CSV, put an apostrophe before labels that look like formulas.")
    ] = True

    @property
    def shares(self) -> list[float]:
        return [as_share(value, "--coverage") for value in self.coverage or ()]


def as_share(value: float, what: str) -> float:
    if not 0 < (share := value / 100 if value > 1 else value) < 1:
        raise ValueError(f"{what} must be a share such as 0.9, or a percentage such as 90.")
    return share


def with_shared_options(*left_out: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show typer a command's dataclass arguments as their fields, unless it has its own."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        given = inspect.signature(command).parameters
        kinds: dict[str, Any] = {
            name: one.annotation for name, one in given.items() if is_dataclass(one.annotation)
        }
        fields = {
            name: [
                field
                for field in inspect.signature(kind).parameters.values()
                if field.name not in (*left_out, *given)
            ]
            for name, kind in kinds.items()
        }

        @wraps(command)
        def gathered(**values: Any) -> None:
            shared = {
                name: kinds[name](**{field.name: values.pop(field.name) for field in own})
                for name, own in fields.items()
            }
            command(**values, **shared)

        flat = [own for name, one in given.items() for own in fields.get(name, [one])]
        signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])
        vars(gathered)["__signature__"] = signature
        gathered.__annotations__ = {one.name: one.annotation for one in flat}
        return gathered

    return decorate


class Grouped(TyperCommand):
    """Lists the options under their groups' headings, in plain text."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        def group(parameter: Any) -> str:
            is_argument = parameter.param_type_name == "argument"
            return "Arguments" if is_argument else vars(parameter).get("rich_help_panel") or "Other"

        order = ["Arguments", *_GROUPS, "Other"]
        parameters = sorted(self.get_params(ctx), key=lambda one: order.index(group(one)))
        for heading, own in groupby(parameters, group):
            with formatter.section(heading):
                formatter.write_dl(list(filter(None, (one.get_help_record(ctx) for one in own))))

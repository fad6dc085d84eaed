"""The options that several commands share. Each field of these dataclasses is a flag."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from reconcile._messages import require_choice
from reconcile.cli._method_names import METHOD_HELP, require_method
from reconcile.cli._typer_tools import CALENDAR, COLUMNS, LIMITS, METHOD, OUTPUT, SPELLING, option

# Columns that are known by these names, with no flag.
DEFAULT_TIME = "ds"
GRAIN = "grain"
ORIGIN = "cutoff"  # When a past forecast was made.


def _column(heading: str, help: str) -> object:
    """Declare an option whose value is the name of a column."""
    return option(heading, help, value="COLUMN")


@dataclass(frozen=True)
class Reading:
    """What the files hold. `read_files` returns a copy, with the columns that it found."""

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
        option(SPELLING, "A workbook's sheet. Default: the first visible one.", value="NAME"),
    ] = None
    history_sheet: Annotated[
        str | None, option(SPELLING, "The same, for the history.", value="NAME")
    ] = None
    decimal: Annotated[
        str | None,
        option(SPELLING, "The decimal mark, where the file does not show it.", value=".|,"),
    ] = None
    date_order: Annotated[
        str | None, option(SPELLING, "Where the dates do not show it.", value="dmy|mdy|ymd")
    ] = None
    encoding: Annotated[
        str | None, option(SPELLING, "The code page of text files, such as cp1250.", value="NAME")
    ] = None

    def __post_init__(self) -> None:
        require_choice("--decimal", self.decimal, (None, ".", ","))
        require_choice("--date-order", self.date_order, (None, "dmy", "mdy", "ymd"))
        require_choice("--dated-by", self.dated_by, ("auto", "start", "end"))

    @property
    def keys(self) -> list[str]:
        """The columns that tell series apart: those of `--by`, and then of `--structure`."""
        from reconcile.hierarchy import formula_keys  # It imports pandas, which help does without.

        keys = list(self.by or ())
        if self.structure is not None:
            keys += formula_keys(self.structure)
        return keys

    @property
    def models(self) -> list[str]:
        """The columns that `--model` names, if any."""
        return list(self.model or ())

    @property
    def named(self) -> list[str]:
        """Every column that these options name."""
        single_columns = (self.time, self.order, self.grain, self.end, self.target)
        return [*self.keys, *filter(None, single_columns), *self.models]

    def table_settings(self) -> dict[str, Any]:
        """Return the arguments of a `TableReconciler` for the tables that `read_files` makes.

        Their words for totals are blank already, but for those of `--marker`.
        """
        return {
            "structure": self.structure,
            "time": self.time,
            "order": self.order,
            "grain": self.grain,
            "end": self.end,
            "dated_by": self.dated_by,
            "by": self.by or None,
            "markers": self.marker or None,
        }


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

    def __post_init__(self) -> None:
        require_method(self.method)
        require_choice("--absent", self.absent, ("auto", "zero", "unknown"))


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
        """The coverages of the intervals, each between 0 and 1."""
        return [as_share(value, "--coverage") for value in self.coverage or ()]


def as_share(value: float, what: str) -> float:
    """Return 0.9 for either 0.9 or 90. `what` names the value in the error."""
    share = value / 100 if value > 1 else value
    if not 0 < share < 1:
        raise ValueError(f"{what} must be a share such as 0.9, or a percentage such as 90.")
    return share

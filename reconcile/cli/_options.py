"""The options that several commands share. Each field of these dataclasses is a flag."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from reconcile._messages import require_choice, require_count
from reconcile.cli._method_names import METHOD_HELP, require_method
from reconcile.cli._typer_tools import CALENDAR, COLUMNS, LIMITS, METHOD, OUTPUT, SPELLING, option

# Columns that are known by these names, with no flag.
DEFAULT_TIME = "ds"
GRAIN = "grain"
ORIGIN = "cutoff"  # When a past forecast was made.
DEFAULT_TOLERANCE = 1e-6  # Lets through the rounding of numbers that were saved with 7 digits.
ABSENT_CHOICES = ("auto", "zero", "unknown")
SPREAD_CHOICES = (None, "size", "errors")
SPREAD_HELP = (
    "How an override is shared: pro rata by size, or by past errors, which moves other series too."
)


def pairs_of(flag: str, texts: Sequence[str] | None, example: str) -> dict[str, str]:
    """Read each NAME=VALUE that a repeatable flag was given."""
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise ValueError(f"{flag} must be like {example}; got {text!r}.")
        if name in pairs:
            raise ValueError(f"{flag} names {name!r} twice. Keep one.")
        pairs[name] = value
    return pairs


def ratios_of(texts: Sequence[str] | None) -> dict[str, tuple[str, str]]:
    """Return the numerator and the denominator of each `--ratio`."""
    example = "price=revenue/units"
    ratios = {}
    for name, quotient in pairs_of("--ratio", texts, example).items():
        parts = [part.strip() for part in quotient.split("/")]
        if len(parts) != 2 or not all(parts):
            raise ValueError(
                f"--ratio must be like {example}, with one / between two columns; got {quotient!r}."
            )
        ratios[name] = (parts[0], parts[1])
    return ratios


def quantiles_of(texts: Sequence[str] | None) -> dict[str, float]:
    """Return the probability of each `--quantile`."""
    quantiles = {}
    for name, text in pairs_of("--quantile", texts, "low=0.1").items():
        try:
            probability = float(text)
        except ValueError:
            probability = 0.0
        if not 0 < probability < 1:
            raise ValueError(f"--quantile needs a probability, as in {name}=0.1; got {text!r}.")
        quantiles[name] = probability
    return quantiles


def column_option(heading: str, help: str) -> object:
    """Declare an option whose value is the name of a column."""
    return option(heading, help, value="COLUMN")


def as_share(value: float, what: str) -> float:
    """Return 0.9 for either 0.9 or 90. `what` names the value in the error."""
    share = value / 100 if value > 1 else value
    if not 0 < share < 1:
        raise ValueError(f"{what} must be a share such as 0.9, or a percentage such as 90.")
    return share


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
        str | None, column_option(COLUMNS, "The dates. Default: ds, or else the one that fits.")
    ] = None
    target: Annotated[str | None, column_option(COLUMNS, "The history's actuals.")] = "y"
    model: Annotated[
        list[str] | None,
        column_option(COLUMNS, "Forecasts; repeatable. Default: all other numbers."),
    ] = None
    ratio: Annotated[
        list[str] | None,
        option(
            COLUMNS,
            "A rate or price, which is not summed, as in price=revenue/units; repeatable.",
            value="NAME=COLUMN/COLUMN",
        ),
    ] = None
    by: Annotated[
        list[str] | None,
        column_option(COLUMNS, "Splits the table into separate hierarchies; repeatable."),
    ] = None
    marker: Annotated[
        list[str] | None,
        option(
            COLUMNS,
            "A key that means 'all'; repeatable. Default: blank, All or Total.",
            value="KEY",
        ),
    ] = None
    no_markers: Annotated[
        bool, option(COLUMNS, "Only a blank key means 'all': Total is a name.", "--no-markers")
    ] = False
    grain: Annotated[
        str | None,
        column_option(CALENDAR, "Each row's kind of period: day, week, month and so on."),
    ] = None
    end: Annotated[
        str | None, column_option(CALENDAR, "Each row's last day, for a calendar of your own.")
    ] = None
    order: Annotated[
        str | None,
        column_option(CALENDAR, "Each row's number of finest periods, in a fixed cycle."),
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
    # The actuals of each forecast, where there are several measures. `with_targets` sets it.
    measures: dict[str, str] | None = None

    def __post_init__(self) -> None:
        ratios_of(self.ratio)
        require_choice("--decimal", self.decimal, (None, ".", ","))
        require_choice("--date-order", self.date_order, (None, "dmy", "mdy", "ymd"))
        require_choice("--dated-by", self.dated_by, ("auto", "start", "end"))
        if self.marker and self.no_markers:
            raise ValueError("Pass --marker or --no-markers, but not both.")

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
    def ratios(self) -> dict[str, tuple[str, str]]:
        return ratios_of(self.ratio)

    @property
    def actuals(self) -> list[str]:
        """The history's columns of actuals."""
        if self.measures:
            return list(dict.fromkeys(self.measures.values()))
        return list(filter(None, [self.target]))

    @property
    def known(self) -> list[str]:
        """The measures that are known ahead, and so are their own actuals."""
        return [name for name, actuals in (self.measures or {}).items() if name == actuals]

    @property
    def has_several_measures(self) -> bool:
        return bool(self.ratio) or len(self.actuals) > 1

    @property
    def named(self) -> list[str]:
        """Every column that these options name, but for ratios, which need not be columns."""
        single_columns = (self.time, self.order, self.grain, self.end)
        actuals = [name for name in self.actuals if name not in self.known]
        return [*self.keys, *filter(None, single_columns), *actuals, *self.models]

    def with_targets(self, targets: list[str] | None) -> "Reading":
        """Take `--target`: one column of actuals, or FORECAST=ACTUALS for each measure."""
        if not targets:
            return self
        has_pairs = any("=" in target for target in targets)
        if not self.ratio and not (has_pairs and len(targets) > 1):
            return replace(self, target=targets[-1])
        measures = pairs_of("--target", targets, "units_forecast=units, for each measure")
        return replace(self, target=None, measures=measures, model=self.model or list(measures))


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
    quantile: Annotated[
        list[str] | None,
        option(
            COLUMNS,
            "One quantile of a model, as in low=0.1; repeatable. Columns such as P10 and P90 are "
            "found without this.",
            value="COLUMN=PROBABILITY",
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
        list[str] | None,
        column_option(
            LIMITS,
            "Values that the result must take; blank elsewhere. With several measures, repeat "
            "MEASURE=COLUMN, here and for the limits.",
        ),
    ] = None
    lower: Annotated[
        list[str] | None, column_option(LIMITS, "Lower limits; blank where there is none.")
    ] = None
    upper: Annotated[
        list[str] | None, column_option(LIMITS, "Upper limits; blank where there is none.")
    ] = None
    spread: Annotated[
        str | None,
        option(
            LIMITS,
            f"{SPREAD_HELP} Default: size if there are no past errors and no --method.",
            value="size|errors",
        ),
    ] = None

    def __post_init__(self) -> None:
        require_choice("--spread", self.spread, SPREAD_CHOICES)
        require_method(self.method)
        quantiles_of(self.quantile)
        require_choice("--absent", self.absent, ABSENT_CHOICES)

    @property
    def named_intervals(self) -> dict[str, tuple[str, str, float]]:
        """For each model of `--intervals`: the columns of its ends, and its coverage."""
        intervals = {}
        for text in self.intervals or ():
            parts = [part.strip() for part in re.split("[,:=]", text)]
            if len(parts) != 4 or not re.fullmatch(r"\d*\.?\d+", parts[3]):
                raise ValueError("--intervals must be like yhat,yhat_lower,yhat_upper,0.8.")
            model, lower, upper, coverage = parts
            share = as_share(float(coverage), "The coverage in --intervals")
            intervals[model] = (lower, upper, share)
        return intervals

    @property
    def quantiles(self) -> dict[str, float]:
        return quantiles_of(self.quantile)

    def limits(self, reading: Reading) -> dict[str, str | dict[str, str]]:
        """Return the columns of overrides and limits, by the library's argument for them."""
        flags = {
            "fixed": ("--override", self.override),
            "lower": ("--lower", self.lower),
            "upper": ("--upper", self.upper),
        }
        example = "price=planned_price, as there are several measures"
        limits: dict[str, str | dict[str, str]] = {}
        for argument, (flag, texts) in flags.items():
            if texts and reading.has_several_measures:
                limits[argument] = pairs_of(flag, texts, example)
            elif texts:
                limits[argument] = texts[-1]
        return limits

    def named(self, reading: Reading) -> list[str]:
        """Return every column that these options name."""
        columns = list(self.quantiles)
        for given in self.limits(reading).values():
            columns += given.values() if isinstance(given, dict) else [given]
        for lower, upper, _ in self.named_intervals.values():
            columns += [lower, upper]
        return columns


@dataclass(frozen=True)
class Forecasting:
    """How a history is forecast."""

    horizon: Annotated[int, option(METHOD, "How many periods to forecast.", value="N")]
    grains: Annotated[
        list[str] | None,
        option(CALENDAR, "Longer periods to forecast too, such as week,month.", value="NAMES"),
    ] = None
    freq: Annotated[
        str | None,
        option(CALENDAR, "The period, such as D or MS. Default: as the dates show.", value="ALIAS"),
    ] = None
    absent: Annotated[
        str,
        option(
            METHOD,
            "What a date with no row means. auto is zero, but for last rows that seem to be late.",
            value="auto|zero|unknown",
        ),
    ] = "auto"
    closed: Annotated[
        list[str] | None,
        option(
            METHOD,
            "A series that stays zero; repeatable. Default: those that have stopped selling.",
            value="NAME",
        ),
    ] = None
    no_closed: Annotated[bool, option(METHOD, "Take no series for closed.", "--no-closed")] = False
    nonnegative: Annotated[
        bool | None,
        option(
            LIMITS,
            "Whether forecasts stay at or above zero. Default: where the history does.",
            "--nonnegative/--allow-negative",
        ),
    ] = None
    forecaster: Annotated[
        list[str] | None,
        option(
            METHOD,
            "The base model: smoother (the default), ets, arima, theta, naive, seasonal-naive, or "
            "a Chronos model's name or folder. Repeat it to combine several.",
            value="NAME",
        ),
    ] = None
    jobs: Annotated[
        int | None, option(METHOD, "How many cores fit the models; -1 is all.", value="N")
    ] = None
    backtest: Annotated[
        int | None,
        option(METHOD, "Also score the last N horizons of the history, by level.", value="N"),
    ] = None

    def __post_init__(self) -> None:
        require_count("--horizon", self.horizon)
        if self.backtest is not None:
            require_count("--backtest", self.backtest)
        if self.jobs == 0:
            raise ValueError("--jobs must be a number of cores, or -1 for all; got 0.")
        require_choice("--absent", self.absent, ABSENT_CHOICES)
        if self.closed and self.no_closed:
            raise ValueError("Pass --closed or --no-closed, but not both.")


@dataclass(frozen=True)
class Planning:
    """The overrides, budgets and limits that a forecast must meet."""

    plan: Annotated[
        Path | None,
        option(
            LIMITS,
            "Figures to meet: our workbook with its sheet Plan filled in, a table with periods "
            "across, or one with a column 'plan'. Blank is free.",
            value="FILE",
        ),
    ] = None
    plan_sheet: Annotated[
        str | None, option(SPELLING, "The plan's sheet. Default: Plan, or the first.", value="NAME")
    ] = None
    spread: Annotated[
        str | None, option(LIMITS, f"{SPREAD_HELP} Default: size.", value="size|errors")
    ] = None

    def __post_init__(self) -> None:
        require_choice("--spread", self.spread, SPREAD_CHOICES)
        if self.plan is None and self.plan_sheet is not None:
            raise ValueError("--plan-sheet needs --plan, with the workbook that has that sheet.")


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

    layout: Annotated[
        str | None,
        option(
            OUTPUT,
            "wide puts the periods across the columns, and long gives each a row.",
            value="long|wide",
        ),
    ] = None

    def __post_init__(self) -> None:
        require_choice("--layout", self.layout, (None, "long", "wide"))

    @property
    def shares(self) -> list[float]:
        """The coverages of the intervals, each between 0 and 1."""
        return [as_share(value, "--coverage") for value in self.coverage or ()]

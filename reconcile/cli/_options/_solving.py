"""The options of `run` and `explain`."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from reconcile._messages import require_choice
from reconcile.cli._measures import pairs_of, quantiles_of
from reconcile.cli._method_names import METHOD_HELP, require_method
from reconcile.cli._options._common import (
    ABSENT_CHOICES,
    SPREAD_CHOICES,
    SPREAD_HELP,
    as_share,
    column_option,
)
from reconcile.cli._options._reading import Reading
from reconcile.cli._typer_tools import COLUMNS, LIMITS, METHOD, option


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

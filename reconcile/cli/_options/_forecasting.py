"""The options of `forecast`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from reconcile._messages import require_choice, require_count
from reconcile.cli._options._common import ABSENT_CHOICES, SPREAD_CHOICES, SPREAD_HELP
from reconcile.cli._typer_tools import CALENDAR, LIMITS, METHOD, SPELLING, option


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

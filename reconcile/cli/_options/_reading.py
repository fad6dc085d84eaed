"""The options that say what the files hold."""

from dataclasses import dataclass, replace
from typing import Annotated

from reconcile._messages import require_choice
from reconcile.cli._measures import pairs_of, ratios_of
from reconcile.cli._options._common import column_option
from reconcile.cli._typer_tools import CALENDAR, COLUMNS, SPELLING, option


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

"""The options that say where the results go."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from reconcile._messages import require_choice
from reconcile.cli._options._common import as_share
from reconcile.cli._typer_tools import OUTPUT, option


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

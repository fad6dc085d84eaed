"""What several groups of options share."""

from reconcile.cli._typer_tools import option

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


def column_option(heading: str, help: str) -> object:
    """Declare an option whose value is the name of a column."""
    return option(heading, help, value="COLUMN")


def as_share(value: float, what: str) -> float:
    """Return 0.9 for either 0.9 or 90. `what` names the value in the error."""
    share = value / 100 if value > 1 else value
    if not 0 < share < 1:
        raise ValueError(f"{what} must be a share such as 0.9, or a percentage such as 90.")
    return share

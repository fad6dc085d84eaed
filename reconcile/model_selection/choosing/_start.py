"""The mean of candidates that stands, unless the held-out errors speak against it."""

from typing import NamedTuple

from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.model_selection.choosing._one_step import are_from_one_origin, may_flatter_finest


class Start(NamedTuple):
    """Where the weights start from.

    Attributes
    ----------
    parts : dict
        The candidates in the mean, and how many parts of the weight each has. Some may not have
        been tried.
    is_final : bool
        Whether the held-out errors would mislead, so that the weights never move.
    wins_ties : bool
        Whether this mean stays where the best one would give nearly the same forecasts.
    preferred : str or None
        A candidate that takes over the weight of any whose forecasts are nearly its own.
    """

    parts: dict[str, int]
    is_final: bool = False
    wins_ties: bool = False
    preferred: str | None = None


def default_start(names: list[str], residuals: Array, hierarchy: Hierarchy) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals.

    Which candidates suit a hierarchy with a temporal side was tuned on the project's real data.
    """
    has_time = hierarchy.grid.period > 1
    has_few_rows = "struc" in names
    if not has_time and not has_few_rows:
        if "sam" in names:  # There are many rows for each sum.
            return Start({"wlsv": 1, "shr": 1}, preferred="shr")
        # A chance correlation shows in the held-out rows as well as in the others, so the test is
        # kindest to "shr" just where it does the most harm. The start leans against that.
        return Start({"wlsv": 3, "shr": 1}, preferred="shr")

    is_one_step = has_time and not are_from_one_origin(residuals, hierarchy.grid)
    if has_few_rows:
        members = ["struc", "wlsv", "shr"]
    elif "bdshr" in names:  # The hierarchy is cross-temporal.
        members = ["shr", "bdshr", "iterative acov+shr"]
    elif is_one_step:
        members = ["wlsv", "acov", "sar1", "shr"]
    elif "sam" in names:
        members = ["wishart", "sam"]
    else:
        members = ["wishart", "shr"]
    is_final = is_one_step and may_flatter_finest(residuals, hierarchy)
    return Start(dict.fromkeys(members, 1), is_final=is_final, wins_ties=True)

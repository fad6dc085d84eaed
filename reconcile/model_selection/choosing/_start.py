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
    margin : float
        For the rule of release 1.1 alone: the gain that it takes to move, beside that for chance.
    """

    parts: dict[str, int]
    is_final: bool = False
    wins_ties: bool = False
    preferred: str | None = None
    margin: float = 0.0

    def among(self, names: list[str]) -> "Start":
        """Return the start with a part for each of `names`. If none has any, all are equal."""
        parts = {name: self.parts.get(name, 0) for name in names}
        if not any(parts.values()):
            parts = dict.fromkeys(names, 1)
        return self._replace(parts=parts)


def default_start(names: list[str], residuals: Array, hierarchy: Hierarchy) -> Start:
    """Return the start for the default candidates `names`, given (rows, nodes) residuals."""
    has_time = hierarchy.grid.period > 1
    if not has_time and "struc" not in names:
        if "sam" in names:  # There are many rows for each sum.
            return Start({"wlsv": 1, "shr": 1}, preferred="shr")
        # A chance correlation shows in the held-out rows as well as in the others, so the test is
        # kindest to "shr" just where it does the most harm. The start leans against that.
        return Start({"wlsv": 3, "shr": 1}, preferred="shr")

    is_one_step = has_time and not are_from_one_origin(residuals, hierarchy.grid)
    is_final = is_one_step and may_flatter_finest(residuals, hierarchy)
    return Start(equal_members(names, is_one_step), is_final=is_final, wins_ties=True)


def equal_members(names: list[str], is_one_step: bool) -> dict[str, int]:
    """Return the parts of the start, where there are few rows or there is a temporal side.

    Which candidates suit each case was tuned on the project's real data sets. The rule of release
    1.1 starts from these too.
    """
    if "struc" in names:  # There are few rows.
        members = ["struc", "wlsv", "shr"]
    elif "bdshr" in names:  # The hierarchy is cross-temporal.
        members = ["shr", "bdshr", "iterative acov+shr"]
    elif is_one_step:
        members = ["wlsv", "acov", "sar1", "shr"]
    elif "sam" in names:
        members = ["wishart", "sam"]
    else:
        members = ["wishart", "shr"]
    return dict.fromkeys(members, 1)

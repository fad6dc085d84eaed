"""A reconciled table, with all that led to it."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._messages import counted
from reconcile.cli._methods import described
from reconcile.linalg import Array
from reconcile.metrics import ratio
from reconcile.tables import Case, TableReconciler, as_frame

_LISTED = 200
_REASONS = {
    "limits": "limits and overrides",
    "guard": "a wild forecast or a launch, kept from spreading",
    "method": "the method's own rule, whatever the gaps",
}


class Outcome(NamedTuple):
    """`base` and `result` have the same rows. `method` is the name that the user gave."""

    fitted: TableReconciler
    history: pd.DataFrame | None
    base: pd.DataFrame
    result: pd.DataFrame
    method: str

    @property
    def models(self) -> list[str]:
        return [name for name in self.fitted.models_ if name in self.base]

    def cases(self) -> Iterator[tuple[Hashable, Case]]:
        return self.fitted.cases(as_frame(self.base), self.models)

    def why(self, output: str) -> str:
        """Say which method made a column."""
        if self.fitted.by:
            return f"Each of {len(self.fitted.groups)} groups has its own fit."
        return described(self.method, self.fitted.groups[None].summary(output))

    def largest_changes(self, labels: pd.DataFrame) -> pd.DataFrame:
        """List the rows that moved most, each after its `labels`."""
        parts = []
        for model in self.models:
            before, after = self.base[model].to_numpy(), self.result[model].to_numpy()
            sizes = np.nan_to_num(np.abs(after - before))
            at = np.argsort(-sizes, kind="stable")[:_LISTED]
            at = at[sizes[at] > 1e-9 * np.abs(before[at])]
            change = (after - before)[at]
            numbers = {
                "column": model,
                "base": before[at],
                "reconciled": after[at],
                "change": change,
                "change, %": 100 * ratio(change, np.abs(before[at])),
            }
            own = labels.iloc[at].reset_index(drop=True)
            parts.append(pd.concat([own, pd.DataFrame(numbers)], axis=1).assign(**{"": sizes[at]}))
        return (
            pd.concat(parts)
            .sort_values("", ascending=False, kind="stable")[:_LISTED]
            .drop(columns="")
        )


def base_of(cases: list[Case]) -> Array:
    """Return the forecasts that one output began from, which for a combination no column has."""
    base = np.full(len(cases[0].inputs.base), np.nan)
    for case in cases:
        base[case.grid.rows.position] = case.inputs.base[case.grid.rows.position]
    return base


def plain_causes(
    causes: pd.DataFrame, most: int, named: Callable[[str], str] = str
) -> list[tuple[str, float]]:
    """Put the largest causes of an explanation in words, and sum the rest."""
    plain = [
        (_REASONS.get(cause) or f"{named(cause)} disagreed with the sum of its parts", change)
        for cause, change in causes[:most].itertuples(index=False)
    ]
    rest = (counted(len(causes) - most, "smaller cause"), causes["change"][most:].sum())
    return [*plain, rest] if len(causes) > most else plain

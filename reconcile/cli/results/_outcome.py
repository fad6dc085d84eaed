"""Reconciled forecasts, with all that led to them, and how far they moved."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from reconcile._engine import GridProblem, Group
from reconcile._messages import counted, shown
from reconcile._reading import Interval, QuantileColumns, Ratio, Rows, find_codes, recoded_as
from reconcile.forecasting import Prediction, SettledSales
from reconcile.hierarchy import KeyCodes
from reconcile.linalg import ROUNDING, Array
from reconcile.metrics import ratio

# By the key of their group, and then the name of their output column.
ProblemsByColumn: TypeAlias = dict[tuple[Hashable, str], list[GridProblem]]
_MOST_CHANGES = 200
_CAUSES_IN_WORDS = {
    "limits": "limits and overrides",
    "plan": "the plan",
    "guard": "a wild forecast or a launch, kept from spreading",
    "method": "the method's own rule, whatever the gaps",
}


class RecentActuals(NamedTuple):
    """The last `dates` before some forecasts, as text, and `values` of shape (series, dates).

    Where the history overlaps the forecasts, `values` go on with a column for each of their dates.
    """

    dates: list[str]
    values: Array

    @staticmethod
    def none_for(keys: KeyCodes) -> "RecentActuals":
        """Return no date for each of some series."""
        return RecentActuals([], np.empty((keys.codes.shape[1], 0)))


@dataclass(frozen=True)
class TableActuals:
    """The `rows` of a history that `run` was given, and its `values`, of shape (rows,).

    Where the models forecast different actuals, `measures` has those of each.
    """

    rows: Rows
    values: Array
    measures: Mapping[str, Array] = field(default_factory=dict)

    def of(self, output: str) -> "TableActuals":
        """Return the actuals that one output forecasts."""
        if output not in self.measures:
            return self
        return TableActuals(self.rows, self.measures[output])

    def recent(
        self, group: Hashable, keys: KeyCodes, kind: object, count: int, ahead: list[str]
    ) -> RecentActuals:
        """Return `count` periods of a `kind` before the dates `ahead`, for `keys` in a `group`."""
        rows = self._rows_by_group.get(group)
        if rows is None or kind not in rows.times.kinds().values:
            return RecentActuals.none_for(keys)
        kinds = rows.times.kinds()
        date_codes = rows.times.date.codes
        is_of_kind = kinds.codes == kinds.values.get_loc(kind)
        dates = pd.Index(map(shown, rows.times.date.values))
        of_kind = dates[np.unique(date_codes[is_of_kind])]
        is_before = ~np.logical_or.accumulate(of_kind.isin(ahead))
        before = of_kind[is_before][-count:].tolist()
        drawn = before if is_before.all() else [*before, *ahead]
        periods = pd.Index(drawn).get_indexer(dates)[date_codes]
        series = find_codes(recoded_as(rows.keys, keys).codes, keys.codes)[rows.series]
        is_wanted = is_of_kind & (periods >= 0) & (series >= 0)

        values = np.full((keys.codes.shape[1], len(drawn)), np.nan)
        values[series[is_wanted], periods[is_wanted]] = self.values[rows.position[is_wanted]]
        return RecentActuals(before, values)

    @cached_property
    def _rows_by_group(self) -> dict[Hashable, Rows]:
        return dict(self.rows.by_group())


@dataclass(frozen=True)
class SalesActuals:
    """The `history` that `forecast` has fitted, at each grain of its `prediction`."""

    history: SettledSales
    prediction: Prediction

    def of(self, output: str) -> "SalesActuals":
        """As in `TableActuals`. There is one output."""
        return self

    def recent(
        self, group: Hashable, keys: KeyCodes, kind: object, count: int, ahead: list[str]
    ) -> RecentActuals:
        """As in `TableActuals`. There is one group, and `keys` has all the nodes, in order."""
        lines = self.prediction.lines
        # Forecasts of one grain have no column of kinds.
        line = next((line for line in lines if line.label == kind), lines[0])
        dates = line.dates[: line.n_past][-count:]
        return RecentActuals(list(map(shown, dates)), line.past(self._finest)[-count:].T)

    @cached_property
    def _finest(self) -> Array:
        """The actuals, with shape (finest periods, nodes)."""
        return self.history.actuals()


@dataclass(frozen=True)
class Outcome:
    """What `run`, `explain` or `forecast` has made. Each array has shape (rows,).

    An output is a column that was reconciled: a model's, or that of the models' combination.

    Attributes
    ----------
    method : str
        The name that the user gave it.
    rows : Rows
        All the rows of the forecasts, in the order of their table.
    base : dict of arrays
        The forecasts before reconciling, by model.
    columns : dict of arrays
        Each output, and the ends of its intervals.
    intervals : dict of lists of Interval, by output
    problems : dict of lists of GridProblem
        They are solved, and come by their group's key and their output.
    groups : dict of Group
        Those that were fitted, by key. A table without groups has the one key None.
    actuals : TableActuals, SalesActuals or None
        What happened before the forecasts, if there is a history.
    combined : str or None
        The name of the combination.
    later_changes : dict of arrays, by cause
        What has changed the one output since its `problems` were solved, as a plan does.
    ratios : dict of Ratio
        The `columns` that are quotients of two outputs.
    quantiles : dict of QuantileColumns
        The further `columns` of each output that is the mean of a distribution.
    """

    method: str
    rows: Rows
    base: Mapping[str, Array]
    columns: dict[str, Array]
    intervals: Mapping[str, list[Interval]]
    problems: ProblemsByColumn
    groups: Mapping[Hashable, Group]
    actuals: TableActuals | SalesActuals | None
    combined: str | None = None
    later_changes: Mapping[str, Array] = field(default_factory=dict)
    ratios: Mapping[str, Ratio] = field(default_factory=dict)
    quantiles: Mapping[str, QuantileColumns] = field(default_factory=dict)

    @property
    def models(self) -> list[str]:
        return list(self.base)

    def problems_of(self, output: str) -> list[GridProblem]:
        """Return the problems of one output, in all groups."""
        found = []
        for (_, name), problems in self.problems.items():
            if name == output:
                found += problems
        return found

    def base_of(self, output: str) -> Array:
        """Return the forecasts that an output began from. Each group makes its own combination."""
        if output in self.base:
            return self.base[output]
        base = np.full(len(self.rows.position), np.nan)
        for problem in self.problems_of(output):
            positions = problem.grid.rows.position
            base[positions] = problem.inputs.base[positions]
        return base

    def describe_method(self, output: str) -> str:
        """Say which method made an output."""
        if self.rows.groups is not None:
            return f"Each of {len(self.groups)} groups has its own fit."
        return self.describe_method_in(None, output)

    def describe_choice_in(self, key: Hashable, output: str) -> str:
        """Name the method, without its own score, which is not the measure that we report."""
        choice, _, _ = self.describe_method_in(key, output).partition(". ")
        return choice.removesuffix(".") + "."

    def describe_method_in(self, key: Hashable, output: str) -> str:
        """Say which method made an output in one group, and for "auto" why it was chosen."""
        if key not in self.groups:  # The library's stand-in for a group with no history.
            return "The method is struc."
        summary = self.problems[key, output][0].summary
        if summary is not None and self.method.lower() == "auto":
            return summary
        if output in self.quantiles and self.method.lower() == "auto":
            return "The wider a forecast's quantiles, the more it has moved."
        return f"The method is {self.method}."


def by_group_and_output(problems: Iterable[tuple[Hashable, GridProblem]]) -> ProblemsByColumn:
    """Gather problems, which come after their groups' keys, as an `Outcome` holds them."""
    gathered: ProblemsByColumn = {}
    for key, problem in problems:
        gathered.setdefault((key, problem.output), []).append(problem)
    return gathered


def title_of(key: Hashable, column: str) -> str:
    """Name a column in the group with this key, as in "forecast, group North/2024"."""
    if key is None:
        return column
    if isinstance(key, tuple):
        key = "/".join(map(str, key))
    return f"{column}, group {key}"


def changes_of(before: Array, after: Array) -> Array:
    """Return after − before, with 0 where either is missing, or the change is only rounding."""
    changes = np.nan_to_num(after - before)
    changes[np.abs(changes) <= ROUNDING * np.abs(before)] = 0.0
    return changes


def largest_changes(outcome: Outcome, labels: pd.DataFrame) -> pd.DataFrame:
    """List the forecasts that moved most, each after the `labels` of its row."""
    tables = []
    all_sizes = []
    for model, before in outcome.base.items():
        after = outcome.columns[model]
        changes = changes_of(before, after)
        rows = _largest_first(np.abs(changes))
        numbers = {
            "column": model,
            "base": before[rows],
            "reconciled": after[rows],
            "change": changes[rows],
            "change, %": 100 * ratio(changes[rows], np.abs(before[rows])),
        }
        row_labels = labels.iloc[rows].reset_index(drop=True)
        tables.append(pd.concat([row_labels, pd.DataFrame(numbers)], axis=1))
        all_sizes.append(np.abs(changes[rows]))
    return pd.concat(tables).iloc[_largest_first(np.concatenate(all_sizes))]


def plain_causes(
    causes: pd.DataFrame, most: int, label_of: Callable[[str], str] = str
) -> list[tuple[str, float]]:
    """Put the first causes of an explanation in words, each with its change, and sum the rest.

    `label_of` may reword the name of a series that is a cause.
    """
    plain = []
    for cause, change in causes[:most].itertuples(index=False):
        if cause in _CAUSES_IN_WORDS:
            plain.append((_CAUSES_IN_WORDS[cause], change))
        else:
            plain.append((f"{label_of(cause)} disagreed with the sum of its parts", change))
    rest = causes[most:]
    if len(rest):
        plain.append((counted(len(rest), "smaller cause"), rest["change"].sum()))
    return plain


def _largest_first(sizes: Array) -> Array:
    """Return the positions of the largest sizes that are not zero."""
    positions = np.argsort(-sizes, kind="stable")[:_MOST_CHANGES]
    return positions[sizes[positions] > 0]

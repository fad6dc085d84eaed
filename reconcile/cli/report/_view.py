"""One output of one group as arrays of series by periods, which is how the report shows it."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconcile._engine import explain_position
from reconcile._reading import Rows
from reconcile.cli._sums import Sums
from reconcile.cli.report._periods import PeriodAxis
from reconcile.cli.report._series import SeriesTree
from reconcile.cli.results import Outcome, RecentActuals, changes_of, plain_causes
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array

# A chart has three periods of history for each one ahead, within these limits.
_PAST_PER_FORECAST = 3
_LEAST_PAST = 36
_MOST_PAST = 400


class BaseSums(NamedTuple):
    """How the base forecasts added up, as in `Sums`. Each array has shape (series, periods)."""

    summed: Array
    is_checked: Array
    is_off: Array


class Band(NamedTuple):
    """An interval: its `coverage` in words, and its ends, of shape (series, periods)."""

    coverage: str
    lower: Array
    upper: Array


class View:
    """One section of the report: the `output` of an `outcome`, in the group with this `key`.

    Attributes
    ----------
    series : SeriesTree
    periods : PeriodAxis
    problems : list of GridProblem
    position : int array of shape (series, periods)
        Each cell's row in the table, or −1 if it has none.
    base, result : arrays of shape (series, periods)
    change : array of shape (series, periods)
        It is zero where either of those is missing.
    """

    def __init__(self, outcome: Outcome, key: Hashable, output: str, rows: Rows) -> None:
        self.outcome = outcome
        self.key = key
        self.output = output
        self.problems = outcome.problems[key, output]
        # A table may spell one series in two ways, as a blank and as "Grand Total".
        distinct_series = group_ids(rows.keys.codes)
        self.series = SeriesTree(rows.keys.take(first_rows(distinct_series)))
        self.periods = PeriodAxis(rows.times)
        self.position = np.full((len(self.series), len(self.periods)), -1)
        self.position[distinct_series[rows.series], self.periods.of_row] = rows.position
        self.base = self._arranged(outcome.base_of(output))
        self.result = self._arranged(outcome.columns[output])
        self.change = changes_of(self.base, self.result)

    @cached_property
    def sums(self) -> BaseSums:
        """The base forecasts' sums of parts."""
        n_rows = len(self.outcome.rows.position)
        summed = np.full(n_rows, np.nan)
        is_checked = np.zeros(n_rows, dtype=bool)
        is_off = np.zeros(n_rows, dtype=bool)
        for problem in self.problems:
            hierarchy = problem.fitted.hierarchy_
            sums = Sums.of(problem.grid, hierarchy, problem.inputs.base, problem.held_at_zero)
            positions = problem.grid.rows.position
            summed[positions] = sums.summed
            is_checked[positions] = sums.is_checked
            is_off[positions] = sums.is_off()
        return BaseSums(
            self._arranged(summed), self._arranged(is_checked, False), self._arranged(is_off, False)
        )

    @cached_property
    def band(self) -> Band | None:
        """The widest interval that `--coverage` asked for. A group with no history has none."""
        intervals = self.outcome.intervals[self.output]
        if not intervals or self.key not in self.outcome.groups:
            return None
        widest = max(intervals, key=lambda interval: interval.coverage)
        lower = self._arranged(self.outcome.columns[widest.lower])
        upper = self._arranged(self.outcome.columns[widest.upper])
        return Band(f"{100 * widest.coverage:g}%", lower, upper)

    @cached_property
    def pasts(self) -> list[RecentActuals]:
        """The actuals that are drawn before each stretch of periods."""
        actuals = self.outcome.actuals
        keys = self.series.keys
        if actuals is None:
            return [RecentActuals.none_for(keys) for _ in self.periods.stretches]
        pasts = []
        for stretch in self.periods.stretches:
            count = int(np.clip(_PAST_PER_FORECAST * len(stretch.dates), _LEAST_PAST, _MOST_PAST))
            pasts.append(
                actuals.of(self.output).recent(self.key, keys, stretch.kind, count, stretch.dates)
            )
        return pasts

    def causes(self, series: int, period: int, most: int) -> list[tuple[str, float]] | None:
        """Say why one cell moved, or return None if its method cannot."""
        try:
            causes = explain_position(self.problems, self.position[series, period])
        except ValueError:
            return None
        row = self.position[series, period]
        later = [(cause, changes[row]) for cause, changes in self.outcome.later_changes.items()]
        plain = plain_causes(causes, most, self.series.label_of_cause)
        return [(cause, change) for cause, change in later if change] + plain

    def _arranged(self, column: Array, fill: float | bool = np.nan) -> Array:
        """Return a column of the table with shape (series, periods), and `fill` without a row."""
        return np.append(column, fill)[self.position]

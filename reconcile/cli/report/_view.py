"""One output of one group as arrays of series by periods, which is how the report shows it."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconcile._engine import explain_position
from reconcile._reading import Rows, find_codes
from reconcile._reading.time import RowTimes
from reconcile.cli._sums import Sums
from reconcile.cli._wording import series_labels
from reconcile.cli.results import Outcome, RecentActuals, changes_of, plain_causes
from reconcile.hierarchy import NULL, KeyCodes, first_rows, group_ids
from reconcile.linalg import Array

# A chart has three periods of history for each one ahead, within these limits.
_PAST_PER_FORECAST = 3
_LEAST_PAST = 36
_MOST_PAST = 400


class SeriesTree:
    """Some distinct series, as a reader walks through them.

    Attributes
    ----------
    keys : KeyCodes, with codes of shape (key columns, series)
    names : list of str
        As the library has them: "state=NSW/city=Sydney".
    labels : list of str
        As the report shows them: "NSW / Sydney".
    level_names : list of str
    level : int array of shape (series,)
        Each series' place in `level_names`.
    """

    def __init__(self, keys: KeyCodes) -> None:
        self.keys = keys
        self.names = keys.to_names()
        self.labels = series_labels(keys)
        # A level is the set of keys that its series fill. This has shape (key columns, levels).
        self._has_key, level = np.unique(keys.codes != NULL, axis=1, return_inverse=True)
        self.level = level.ravel()
        columns = np.array(keys.columns, dtype=object)
        self.level_names = [" / ".join(columns[has_key]) or "total" for has_key in self._has_key.T]

    def __len__(self) -> int:
        return len(self.names)

    def parents(self) -> list[list[int]]:
        """Return the series just above each one. Where keys cross, there are several."""
        has_key = self._has_key
        # One level is above another if its keys are among the other's.
        is_above: Array = np.all(has_key[:, :, None] <= has_key[:, None, :], axis=0)
        np.fill_diagonal(is_above, False)
        has_level_between = is_above @ is_above

        codes = self.keys.codes
        parents: list[list[int]] = [[] for _ in self.names]
        for upper, lower in np.argwhere(is_above & ~has_level_between):
            children = np.flatnonzero(self.level == lower)
            parent_codes = np.where(has_key[:, [upper]], codes[:, children], NULL)
            found = find_codes(parent_codes, codes)
            for child, parent in zip(children.tolist(), found.tolist(), strict=True):
                if parent >= 0:
                    parents[child].append(parent)
        return parents

    def label_of_cause(self, cause: str) -> str:
        """Put a label for the name in a cause such as "state=NSW", or "state=NSW at 2024-03-01"."""
        if cause in self._label_of_name:
            return self._label_of_name[cause]
        name, separator, period = cause.rpartition(" at ")
        return self._label_of_name.get(name, name) + separator + period

    @cached_property
    def _label_of_name(self) -> dict[str, str]:
        return dict(zip(self.names, self.labels, strict=True))


class Stretch(NamedTuple):
    """The periods of one kind from one origin, which the report draws in one chart.

    Attributes
    ----------
    name : str
        Such as "week", or "week from 2024-03-01" if there are several origins.
    kind : str or int
        The grain or the order. It is "" in a table that has neither.
    start : int
        The place of its first period among all of them.
    dates : list of str
    """

    name: str
    kind: object
    start: int
    dates: list[str]


class PeriodAxis:
    """The distinct periods of some rows, by kind (finest first), origin (latest first) and date.

    Attributes
    ----------
    of_row : int array of shape (rows,)
        Each row's period.
    stretches : list of Stretch
    """

    def __init__(self, times: RowTimes) -> None:
        self._times = times
        kind = times.kinds().codes
        origin = times.origins().codes
        date = times.date.codes
        ids = group_ids(np.array([kind, origin, date]))
        examples = first_rows(ids)

        # The finest kind is taken to be the one with the most dates.
        dates_of_kinds = np.unique([kind[examples], date[examples]], axis=1)
        n_dates = np.bincount(dates_of_kinds[0])[kind[examples]]
        order = np.lexsort((date[examples], -origin[examples], kind[examples], -n_dates))
        self.of_row = np.argsort(order)[ids]
        self._example_rows = examples[order]
        self.stretches = self._find_stretches()

    def __len__(self) -> int:
        return len(self._example_rows)

    def text(self, period: int) -> str:
        """Name a period, as in "2024-03-01 (month)"."""
        return self._times.text(int(self._example_rows[period]))

    def _find_stretches(self) -> list[Stretch]:
        kinds = self._times.kinds()
        origins = self._times.origins()
        examples = self._example_rows
        starts = first_rows(group_ids(np.array([kinds.codes[examples], origins.codes[examples]])))
        stretches = []
        for start, rows in zip(starts.tolist(), np.split(examples, starts[1:]), strict=True):
            kind = kinds.values[kinds.codes[rows[0]]]
            name = str(kind)
            if len(origins.values) > 1:
                name = f"{kind} from {origins.text(rows[0])}".strip()
            dates = [self._times.date.text(row) for row in rows]
            stretches.append(Stretch(name, kind, start, dates))
        return stretches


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

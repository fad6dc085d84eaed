"""What the top of the report says: what did not add up, and what moved."""

from typing import NamedTuple

import numpy as np

from reconcile.cli.report._view import View
from reconcile.linalg import Array

_MOST_GAPS = 3
_MOST_MOVES = 5


class Example(NamedTuple):
    """One forecast that the summary names. `series` is the number that its link leads to."""

    series: int
    label: str
    name: str
    period: str
    base: float
    summed: float
    result: float
    change: float


class Summary(NamedTuple):
    """The facts at the top of one section. `summary_of` makes it, and `page.html` words it.

    Attributes
    ----------
    title, method : str
    n_series : int
    n_sums, n_off : int
        How many totals could be checked, and how many of those did not add up.
    n_filled, n_open : int
        How many missing forecasts were filled in, and how many are still missing.
    gaps, moves : lists of Example
        The largest, with one for a series at most.
    """

    title: str
    method: str
    n_series: int
    n_sums: int
    n_off: int
    n_filled: int
    n_open: int
    gaps: list[Example]
    moves: list[Example]

    @property
    def linked_series(self) -> list[int]:
        """The series that the summary links to."""
        return [example.series for example in (*self.gaps, *self.moves)]


def summary_of(view: View, title: str) -> Summary:
    """Count a section's gaps and missing values, and find its largest gaps and moves."""
    sums = view.sums
    gaps = np.where(sums.is_off, view.base - sums.summed, 0.0)
    has_result = ~np.isnan(view.result)
    return Summary(
        title=title,
        method=view.outcome.describe_choice_in(view.key, view.output),
        n_series=len(view.series),
        n_sums=int(sums.is_checked.sum()),
        n_off=int(sums.is_off.sum()),
        n_filled=int(np.sum(np.isnan(view.base) & has_result)),
        n_open=int(np.sum((view.position >= 0) & ~has_result)),
        gaps=_largest(view, gaps, _MOST_GAPS),
        moves=_largest(view, view.change, _MOST_MOVES),
    )


def _largest(view: View, values: Array, count: int) -> list[Example]:
    """Return each series' largest cell of `values`, for the `count` series with the largest."""
    sizes = np.abs(values)
    largest_of_series = sizes.max(axis=1)
    examples = []
    for series in np.argsort(-largest_of_series, kind="stable")[:count].tolist():
        if largest_of_series[series] > 0:
            examples.append(_example(view, series, int(sizes[series].argmax())))
    return examples


def _example(view: View, series: int, period: int) -> Example:
    cell = (series, period)
    return Example(
        series=series,
        label=view.series.labels[series],
        name=view.series.names[series],
        period=view.periods.text(period),
        base=view.base[cell],
        summed=view.sums.summed[cell],
        result=view.result[cell],
        change=view.change[cell],
    )

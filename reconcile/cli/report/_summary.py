"""What a section says first: what did not add up, what moved, and whether reconciling helped."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile import plotting
from reconcile._engine import Group
from reconcile._engine.backtests import Scored, mean_losses
from reconcile._messages import counted, listed
from reconcile._steps import has_intervals
from reconcile.cli.report._rendering import picture
from reconcile.cli.report._view import View
from reconcile.cli.results import try_methods
from reconcile.linalg import Array
from reconcile.model_selection import BacktestResult

_MOST_GAPS = 3
_MOST_MOVES = 5

_NOTICEABLE = 0.01  # The text gives whole percentages, and a smaller change would show as none.
_TRIED = "reconciled"  # The name of the one method in the backtest.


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


class Verdict(NamedTuple):
    """What a backtest of one output shows. Where there could be none, it has only a `text`.

    Attributes
    ----------
    text : str
    ratios : dict or None
        For each level, the squared error of the reconciled forecasts over that of the base.
    is_finest_only : bool
        Whether the coarser grains of a calendar were left out.
    correlations : str
        A figure of the past errors' correlations, as a data address.
    """

    text: str
    ratios: dict[str, float] | None = None
    is_finest_only: bool = False
    correlations: str = ""


def verdict_of(group: Group | None, output: str) -> Verdict:
    """Backtest the method of an output on its group's history."""
    if group is None:
        return Verdict("Unknown: this group has no history.")
    model, method = group.outputs[output]
    past_forecasts = group.past.histories[model].X
    if past_forecasts is None or np.isnan(past_forecasts).all():
        return Verdict("Unknown: no past forecasts were given. Pass them in --history to test it.")
    if model in group.distributions:
        return Verdict("Unknown: this report does not backtest quantiles.")
    if has_intervals(method):  # Only the point forecasts are scored.
        method = method.get_params()["reconciler"]
    result = try_methods(group, model, {_TRIED: method})
    if result is None:
        return Verdict("Unknown: there is too little history.")
    if len(result.failures):
        return Verdict(f"Unknown: {result.failures['error'][0]}")
    ratios = _ratios_by_level(result)
    if not ratios:
        return Verdict("Unknown: the past forecasts had no errors to compare.")
    return Verdict(
        text=_in_words(ratios, len(result.actual)),
        ratios=ratios,
        is_finest_only=group.past.periods is not None,
        correlations=_correlations(group, model),
    )


def _ratios_by_level(result: BacktestResult) -> dict[str, float]:
    """Divide each level's mean squared error by that of the base, unless either is zero."""
    labels = result.hierarchy.labels
    level_of_cell = np.tile(labels.level_of_node, len(result.actual))
    levels = pd.Categorical.from_codes(level_of_cell, list(labels.levels))
    forecasts = {
        _TRIED: Scored(result.forecasts[_TRIED].ravel()),
        "base": Scored(result.base.ravel()),
    }
    losses = mean_losses("mse", forecasts, result.actual.ravel(), [levels])
    losses = losses[(losses > 0).all(axis=1)]
    return dict(losses[_TRIED] / losses["base"])


def _in_words(ratios: dict[str, float], n_periods: int) -> str:
    """Give the geometric mean of the levels' ratios, and name the levels that are exceptions."""
    change = np.exp(np.mean(np.log(list(ratios.values())))) - 1
    tried = f"Tried on the last {counted(n_periods, 'period')}, reconciling"
    if abs(change) < _NOTICEABLE:
        text = f"Neither helped nor harmed. {tried} changed the squared error by under 1%."
    elif change < 0:
        text = f"Yes. {tried} cut the squared error by {-change:.0%}."
    else:
        text = f"No. {tried} raised the squared error by {change:.0%}."
    worse = [level for level, ratio in ratios.items() if ratio > 1 + _NOTICEABLE]
    if len(worse) in (0, len(ratios)):
        return text
    noun = "level" if len(worse) == 1 else "levels"
    return f"{text} It was worse at the {noun} {listed(worse, 3)}."


def _correlations(group: Group, model: str) -> str:
    residuals = group.past.finest_history(model).required_residuals("The report")
    hierarchy = group.past.hierarchy
    return picture(
        lambda ax: plotting.plot_correlation(residuals, hierarchy=hierarchy, ax=ax), 7, 5
    )

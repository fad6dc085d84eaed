"""The data behind the report's explorer, within a budget of bytes. `page.js` reads it.

A section's data is a dict:

- `levels`: the levels' names.
- `stretches`: for each chart, its `name`, its `start` among all periods, its `dates`, and its
  `past` dates.
- `coverage`: that of the interval, in words, or None.
- `series`: by number, `[label, level, parents, base, result]`. The last two are sums over the first
  stretch. These are lists, since the names of fields would take most of the budget.
- `details`: by number, the `base` and the `result` of each period, the `past` of each stretch, the
  `ends` of any interval, and `why` it moved, if it did.
"""

import json
import math
from typing import NamedTuple

import numpy as np

from reconcile.cli.report._view import View
from reconcile.linalg import Array

_MOST_CAUSES = 4
# Each explanation costs a solve, so the report has fewer of them where the hierarchy is large.
_MOST_SOLVED_NODES = 4_000_000
_FEWEST_EXPLAINED = 8  # The summary links to so many series.
_MOST_EXPLAINED = 600
_LIST_SHARE = 0.6  # Of the budget. The list of series leaves the rest for their details.
_SMALL_LEVEL = 100  # Series. A reader may walk through all of such a level.
_DIGITS = 5


class Explorer(NamedTuple):
    """One section's `data`, and how many series are in it. `explorer_of` makes it.

    Attributes
    ----------
    data : dict
    n_listed : int
        The series that can be found.
    n_detailed : int
        Those of them that have their periods and history.
    n_unexplained : int
        Those of these that moved, but have no causes.
    """

    data: dict[str, object]
    n_listed: int
    n_detailed: int
    n_unexplained: int


class _Why(NamedTuple):
    """A series' largest `change`. `summed` is its parts' sum there, if that was not its `base`."""

    period: str
    change: float | None
    base: float | None
    summed: float | None
    causes: list[tuple[str, float | None]] | None


def as_json(value: object) -> str:
    """Return JSON that can stand inside a script element, whatever its texts hold."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
    return text.replace("<", r"\u003c").replace(">", r"\u003e").replace("&", r"\u0026")


def explorer_of(view: View, linked_series: list[int], budget: int, share: float) -> Explorer:
    """List series, and then their details, from the most important until the bytes are spent.

    `share` is this section's part of the time for explanations.
    """
    data = _shared_data(view)
    list_budget = _LIST_SHARE * budget - _n_bytes(data)
    entries = _list_entries(view, _by_importance(view, linked_series), list_budget)
    data["series"] = entries
    bytes_left = budget - _n_bytes(data)

    n_explained = _affordable_explanations(view, share)
    all_details: dict[int, dict[str, object]] = {}
    n_unexplained = 0
    for series in entries:
        details = _details(view, series)
        why = _why(view, series, with_causes=len(all_details) < n_explained)
        if why is not None:
            details["why"] = why
        bytes_left -= _n_bytes([series, details])
        if bytes_left < 0:
            break
        all_details[series] = details
        if why is not None and why.causes is None:
            n_unexplained += 1
    data["details"] = all_details
    return Explorer(data, len(entries), len(all_details), n_unexplained)


def _shared_data(view: View) -> dict[str, object]:
    stretches = [
        {"name": stretch.name, "start": stretch.start, "dates": stretch.dates, "past": past.dates}
        for stretch, past in zip(view.periods.stretches, view.pasts, strict=True)
    ]
    coverage = None
    if view.band is not None:
        coverage = view.band.coverage
    return {"levels": view.series.level_names, "stretches": stretches, "coverage": coverage}


def _by_importance(view: View, linked_series: list[int]) -> list[int]:
    """Order the series: the top one, those of the summary, small levels, and the rest by move."""
    level = view.series.level
    level_size = np.bincount(level)[level]
    largest_move = np.abs(view.change).max(axis=1)
    order = np.lexsort((-largest_move, np.minimum(level_size, _SMALL_LEVEL + 1))).tolist()
    return list(dict.fromkeys([order[0], *linked_series, *order]))


def _list_entries(view: View, order: list[int], budget: float) -> dict[int, list[object]]:
    """Return the entries of as many series as fit in `budget` bytes, and at least of the first."""
    n_finest = len(view.periods.stretches[0].dates)
    base_sums = np.nansum(view.base[:, :n_finest], axis=1)
    result_sums = np.nansum(view.result[:, :n_finest], axis=1)
    parents = view.series.parents()
    entries: dict[int, list[object]] = {}
    for series in order:
        entry: list[object] = [
            view.series.labels[series],
            int(view.series.level[series]),
            parents[series],
            _rounded(base_sums[series]),
            _rounded(result_sums[series]),
        ]
        budget -= _n_bytes([series, entry])
        if budget < 0 and entries:
            break
        entries[series] = entry
    return entries


def _affordable_explanations(view: View, share: float) -> float:
    n_nodes = max(problem.fitted.hierarchy_.n_nodes for problem in view.problems)
    in_whole_report = min(_MOST_SOLVED_NODES / n_nodes, _MOST_EXPLAINED)
    return max(share * in_whole_report, _FEWEST_EXPLAINED)


def _details(view: View, series: int) -> dict[str, object]:
    details: dict[str, object] = {
        "base": _all_rounded(view.base[series]),
        "result": _all_rounded(view.result[series]),
        "past": [_all_rounded(past.values[series]) for past in view.pasts],
    }
    if view.band is not None:
        details["ends"] = [_all_rounded(end[series]) for end in (view.band.lower, view.band.upper)]
    return details


def _why(view: View, series: int, *, with_causes: bool) -> _Why | None:
    """Describe a series' largest change, or return None if it did not move."""
    period = int(np.abs(view.change[series]).argmax())
    cell = (series, period)
    if not view.change[cell]:
        return None
    summed = None
    if view.sums.is_off[cell]:
        summed = _rounded(view.sums.summed[cell])
    causes = None
    if with_causes:
        causes = _rounded_causes(view.causes(series, period, _MOST_CAUSES))
    change = _rounded(view.change[cell])
    return _Why(view.periods.text(period), change, _rounded(view.base[cell]), summed, causes)


def _rounded_causes(
    causes: list[tuple[str, float]] | None,
) -> list[tuple[str, float | None]] | None:
    if causes is None:
        return None
    return [(text, _rounded(change)) for text, change in causes]


def _all_rounded(values: Array) -> list[float | None]:
    return [_rounded(value) for value in values.tolist()]


def _rounded(value: float) -> float | None:
    """Keep five digits, but never fewer than the whole number has. JSON has no NaN."""
    if not math.isfinite(value):
        return None
    if abs(value) >= 10 ** (_DIGITS - 1):
        return round(value)
    rounded = float(f"{value:.{_DIGITS}g}")
    if rounded.is_integer():
        return int(rounded)  # It is written without ".0".
    return rounded


def _n_bytes(value: object) -> int:
    return len(as_json(value).encode())

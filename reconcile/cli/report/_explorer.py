"""The data behind the report's explorer, within a budget of bytes."""

import json
import math
from typing import Any

import numpy as np

from reconcile.cli.report._view import View
from reconcile.linalg import Array

_CAUSES = 4
_SOLVED_NODES = 4_000_000  # Each explanation costs a solve.
_FEWEST_EXPLAINED, _MOST_EXPLAINED = 8, 600
_INDEX_SHARE = 0.6


def as_json(value: object) -> str:
    """Return JSON that can stand inside a script element, whatever its texts hold."""
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
    return text.replace("<", r"\u003c").replace(">", r"\u003e").replace("&", r"\u0026")


def explorer_of(view: View, linked: list[int], budget: int, share: float) -> dict[str, Any]:
    """List series, and then their details, from the most important until the budget is spent.

    `share` is this section's part of the time for explanations.
    """
    (names, level), order = view.levels, _by_importance(view, linked)
    finest = slice(len(view.grains[0]["dates"]))
    totals = np.column_stack(
        [np.nansum(one[:, finest], axis=1) for one in (view.base, view.result)]
    )
    grains = [{key: value for key, value in own.items() if key != "actuals"} for own in view.grains]
    data = {"levels": names, "grains": grains, "coverage": view.interval and view.interval[0]}
    left, series, parents = budget - _size(data), dict[int, Any](), view.parents()
    for one in order:
        entry = [view.labels[one], int(level[one]), parents[one], *_rounded(totals[one])]
        if (left := left - _size([one, entry])) < (1 - _INDEX_SHARE) * budget and series:
            break
        series[one] = entry
    n_nodes = max(case.fitted.hierarchy_.n_nodes for case in view.cases)
    n_explained = max(share * min(_SOLVED_NODES / n_nodes, _MOST_EXPLAINED), _FEWEST_EXPLAINED)
    details: dict[int, Any] = {}
    for one in series:
        own = _details(view, one, is_explained=len(details) < n_explained)
        if (left := left - _size([one, own])) < 0:
            break
        details[one] = own
    return data | {"series": series, "details": details}


def _size(value: object) -> int:
    return len(as_json(value).encode())


def _by_importance(view: View, linked: list[int]) -> list[int]:
    """Those that the summary names, then the small levels, then those that moved most."""
    level, moves = view.levels[1], np.abs(view.change).max(axis=1)
    sizes = np.bincount(level)[level]
    order = np.lexsort((-moves, np.where(sizes <= 100, sizes, 101)))
    return list(dict.fromkeys([int(order[0]), *linked, *order.tolist()]))


def _rounded(values: Array) -> list[float | None]:
    """Five digits, but never fewer than the whole number has."""
    rounded = (
        None if not math.isfinite(one) else round(one) if abs(one) >= 1e4 else float(f"{one:.5g}")
        for one in values.tolist()
    )
    return [int(one) if one is not None and one % 1 == 0 else one for one in rounded]


def _details(view: View, series: int, *, is_explained: bool) -> dict[str, Any]:
    details: dict[str, Any] = {
        "base": _rounded(view.base[series]),
        "result": _rounded(view.result[series]),
        "past": [_rounded(own["actuals"][series]) for own in view.grains],
    }
    if view.interval is not None:
        details["ends"] = [_rounded(end[series]) for end in view.interval[1:]]
    period = int(np.abs(view.change[series]).argmax())
    if change := view.change[series, period]:
        at = (series, period)
        causes = view.causes(series, period, _CAUSES) if is_explained else None
        summed = view.sums["summed"][at] if view.sums["off"][at] else np.nan
        details["why"] = [
            view.period(period),
            *_rounded(np.array([change, view.base[at], summed])),
            causes and [[text, *_rounded(np.array([size]))] for text, size in causes],
        ]
    return details

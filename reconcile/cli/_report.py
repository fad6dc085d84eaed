"""The HTML report of a run: one file, with its figures inside it."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from html import escape
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from reconcile import plotting
from reconcile._messages import counted, silenced
from reconcile._typing import TableLike
from reconcile.cli._methods import described, unwrapped
from reconcile.cli._trials import heading, trial
from reconcile.hierarchy import Hierarchy
from reconcile.plotting import height_for
from reconcile.tables import Grid, Group, TableReconciler, as_frame

_MOST_SECTIONS = 12
_LARGEST = 10
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 56rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-top: 1px solid #ccc; padding-top: 1rem; margin-top: 2rem }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #eee }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
img { max-width: 100%; display: block; margin: 1rem 0 }
"""


def report(
    fitted: TableReconciler, base: pd.DataFrame, result: pd.DataFrame, method: str, notes: list[str]
) -> bytes:
    """Return the page. Every text that goes into it is escaped."""
    with silenced():
        cases = list(islice(fitted.cases(as_frame(base), fitted.models_), _MOST_SECTIONS + 1))
    parts = [_tag("h1", "Forecast reconciliation"), *(_tag("p", f"Note: {note}") for note in notes)]
    for key, case in cases[:_MOST_SECTIONS]:
        model, reconciler, grid = case.model, case.fitted, case.grid
        parts.append(_tag("h2", heading(key, model)))
        parts += _choice(
            reconciler,
            method,
            grid.wide(base[model].to_numpy()),
            grid.wide(result[model].to_numpy()),
        )
        if key in fitted.groups:
            parts += _gain(fitted.groups[key], model, reconciler)
        parts += _adjustments(grid, base, result, model, reconciler.hierarchy_)
    if len(cases) > _MOST_SECTIONS:
        parts.append(_tag("p", f"This shows only the first {_MOST_SECTIONS} models and groups."))
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Forecast reconciliation</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    ).encode()


def _choice(reconciler: BaseEstimator, method: str, before: Any, after: Any) -> Iterator[str]:
    hierarchy = reconciler.hierarchy_
    yield _tag(
        "p",
        f"{counted(hierarchy.n_nodes, 'node')} in {counted(len(hierarchy.levels), 'level')}. The "
        "largest gap between a forecast and the sum of its parts was "
        f"{hierarchy.incoherence(before):,.4g}, and is now {hierarchy.incoherence(after):.1g}.",
    )
    yield _tag("h3", "What was chosen, and why")
    yield _tag("p", described(method, reconciler))


def _gain(group: Group, model: str, reconciler: BaseEstimator) -> Iterator[str]:
    yield _tag("h3", "Cross-validated gain by level")
    result = trial(group, model, {"chosen": clone(unwrapped(reconciler))})
    if result is None or len(result.failures):
        reason = "there is too little history" if result is None else result.failures["error"][0]
        yield _tag("p", f"The gain could not be tested: {reason}")
        return
    yield _tag(
        "p",
        f"The last {counted(len(result.actual), 'row')} of the history were reconciled, each by "
        "the method fitted on earlier rows alone. Overall, the mean squared error was "
        f"{result.table().iloc[0, 1]:.3f} times that of the base forecasts.",
    )
    hierarchy, tables = result.hierarchy, (result.actual, result.forecasts["chosen"], result.base)
    yield _figure(
        "Gain by level",
        height_for(len(hierarchy.levels)),
        plotting.plot_gain,
        *tables,
        hierarchy=hierarchy,
    )
    yield _tag("h3", "How the past errors move together")
    yield _figure(
        "Correlations",
        5.5,
        plotting.plot_correlation,
        group.histories[model].residuals,
        hierarchy=hierarchy,
    )


def _adjustments(
    grid: Grid, base: pd.DataFrame, result: pd.DataFrame, model: str, hierarchy: Hierarchy
) -> Iterator[str]:
    before, after = (table[model].to_numpy()[grid.rows.position] for table in (base, result))
    largest = np.argsort(-np.abs(after - before), kind="stable")[:_LARGEST]
    yield _tag("h3", "The largest adjustments")
    yield (
        "<table><tr>"
        + "".join(_tag("th", name) for name in ("Forecast", "Base", "Reconciled", "Change"))
        + "</tr>"
    )
    for row in largest:
        numbers = (f"{before[row]:,.6g}", f"{after[row]:,.6g}", f"{after[row] - before[row]:+,.4g}")
        yield (
            "<tr>"
            + "".join(_tag("td", text) for text in (grid.rows.described(row), *numbers))
            + "</tr>"
        )
    yield "</table>"
    ends = [name for name in result if name.startswith((f"{model}-lo-", f"{model}-hi-"))][-2:]
    tables = [
        grid.wide(column.to_numpy(dtype=float))
        for column in (base[model], *(result[n] for n in (model, *ends)))
    ]
    dated = [pd.DataFrame(table, grid.dates(), list(hierarchy.names)) for table in tables]
    nodes = list(dict.fromkeys([0, *(grid.cell[largest] % hierarchy.n_nodes).tolist()]))[:3]
    settings = {
        "hierarchy": hierarchy,
        "nodes": nodes,
        "interval": dated[2:] if len(ends) == 2 else None,
    }
    yield _figure(
        "Base and reconciled forecasts", 4.0, plotting.plot_forecasts, *dated[:2], **settings
    )


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _figure(
    title: str, height: float, plot: Callable[..., Any], *data: TableLike | None, **settings: Any
) -> str:
    from matplotlib.figure import Figure

    figure, buffer = Figure((8.5, height), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Such as a glyph that the font lacks.
        plot(*data, ax=figure.subplots(), **settings)
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(title)}" src="data:image/png;base64,{encoded}">'

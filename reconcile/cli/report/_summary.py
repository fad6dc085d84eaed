"""What the report says in words: what did not add up, what moved, and whether it helped."""

import base64
import io
import warnings
from typing import Any

import numpy as np
from sklearn.base import clone

from reconcile import plotting
from reconcile._messages import counted, listed
from reconcile._steps import has_intervals
from reconcile.cli._methods import described
from reconcile.cli._trials import finest_history, heading, trial
from reconcile.cli.report._view import View
from reconcile.linalg import Array
from reconcile.tables import Group

_GAPS, _MOVES = 3, 5
_NOTICEABLE = 0.01


def summary_of(view: View) -> dict[str, Any]:
    """Return the texts of one section. `linked` are the series that they name."""
    sums = view.sums
    gaps = _largest(np.where(sums["off"], view.base - sums["summed"], 0.0), _GAPS)
    moves = _largest(view.change, _MOVES)

    def named(series: int, period: int) -> dict[str, Any]:
        return {
            "id": series,
            "label": view.labels[series],
            "name": view.names[series],
            "period": view.period(period),
            "base": view.base[series, period],
        }

    return {
        "title": heading(view.key, view.output),
        "n_series": len(view.names),
        "n_sums": int(sums["checked"].sum()),
        "n_off": int(sums["off"].sum()),
        "n_filled": int((np.isnan(view.base) & ~np.isnan(view.result)).sum()),
        "n_open": int(((view.place >= 0) & np.isnan(view.result)).sum()),
        "gaps": [named(*at) | {"summed": sums["summed"][at]} for at in gaps],
        "moves": [
            named(*at) | {"result": view.result[at], "change": view.change[at]} for at in moves
        ],
        "linked": [series for series, _ in (*gaps, *moves)],
        **_past(view),
    }


def _largest(values: Array, count: int) -> list[tuple[int, int]]:
    """Return the largest cell of each of the series that have the largest."""
    sizes = np.abs(values).max(axis=1)
    series = np.argsort(-sizes, kind="stable")[:count]
    return [(one, int(np.abs(values[one]).argmax())) for one in series[sizes[series] > 0].tolist()]


def _past(view: View) -> dict[str, Any]:
    outcome, model = view.outcome, view.cases[0].model
    if (group := outcome.fitted.groups.get(view.key)) is None:
        return {"verdict": "Unknown: this group has no history.", "method": "The method is struc."}
    texts = {"method": described(outcome.method, group.summary(view.output))}
    if outcome.history is None or outcome.history[outcome.models].isna().all(axis=None):
        return texts | {
            "verdict": "Unknown: no past forecasts were given. Pass them in --history to test it."
        }
    template: Any = group.outputs[view.output].reconciler
    method = template.reconciler if has_intervals(template) else template
    result = trial(group, model, {"chosen": clone(method)})
    if result is None or len(result.failures):
        reason = "there is too little history." if result is None else result.failures["error"][0]
        return texts | {"verdict": f"Unknown: {reason}"}
    squares = (np.array([result.forecasts["chosen"], result.base]) - result.actual) ** 2
    ours, theirs = np.where(np.isnan(squares).any(axis=0), 0.0, squares).sum(axis=1)
    ratios = {
        name: ours[at].sum() / theirs[at].sum()
        for name, at in result.hierarchy.levels.items()
        if theirs[at].sum() > 0 and ours[at].sum() > 0
    }
    if not ratios:
        return texts | {"verdict": "Unknown: the past forecasts had no errors to compare."}
    return texts | {
        "verdict": _verdict(ratios, len(result.actual)),
        "ratios": ratios,
        "is_finest_only": group.periods is not None,
        "correlations": _correlations(group, model),
    }


def _verdict(ratios: dict[str, float], n_rows: int) -> str:
    change = np.exp(np.mean(np.log(list(ratios.values())))) - 1
    tried = f"Tried on the last {counted(n_rows, 'period')}, reconciling"
    if abs(change) < _NOTICEABLE:
        text = f"Neither helped nor harmed. {tried} changed the squared error by under 1%."
    else:
        answer, verb = ("Yes", "cut") if change < 0 else ("No", "raised")
        text = f"{answer}. {tried} {verb} the squared error by {abs(change):.0%}."
    worse = [name for name, ratio in ratios.items() if ratio > 1 + _NOTICEABLE]
    return text + f" It was worse at the level{'s' * (len(worse) > 1)} {listed(worse, 3)}." * (
        0 < len(worse) < len(ratios)
    )


def _correlations(group: Group, model: str) -> str:
    """Return a figure as a data address. Its labels are text, so the browser finds their font."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, buffer = Figure((7, 5), layout="constrained"), io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "reconcile"}
    with warnings.catch_warnings(action="ignore"), rc_context(settings):
        residuals = finest_history(group, model).required_residuals("The report")
        plotting.plot_correlation(residuals, hierarchy=group.hierarchy, ax=figure.subplots())
        figure.savefig(
            buffer, format="svg", bbox_inches="tight", metadata={"Date": None, "Creator": None}
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"

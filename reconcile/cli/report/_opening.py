"""What the report of `forecast` opens with: the total, last year, the plan, and past accuracy."""

from typing import NamedTuple

import numpy as np

from reconcile._messages import counted
from reconcile.cli.report._rendering import (
    ACTUAL,
    BEFORE_PLAN,
    RESULT,
    YEAR_BEFORE,
    Line,
    Table,
    chart,
    metric_table,
    number,
    recent_positions,
    share,
)
from reconcile.cli.results import Comparison, Overview, TrackRecord, relative_change
from reconcile.forecasting import STATISTICAL
from reconcile.hierarchy import NULL
from reconcile.linalg import Array

_MOST_PARTS = 8
_MOST_PLAN_ROWS = 12


class Opening(NamedTuple):
    """The texts, the `picture` and the tables, in the order of the page. `opening_of` makes it."""

    title: str
    headline: str
    picture: str
    years: Table
    parts: Table | None
    plan_headline: str
    plan: Table | None
    record: str
    accuracy: Table | None


def opening_of(overview: Overview, record: TrackRecord) -> Opening:
    """Gather what a reader wants to know first."""
    plan_headline = ""
    plan = None
    if overview.plan is not None:
        plan_headline = overview.plan_headline()
        plan = _plan_table(overview)
    accuracy = None
    if record.scores is not None:
        accuracy = metric_table(record.scores, "wape")
        accuracy = accuracy._replace(remark=f"{accuracy.remark} {record.method}")
    calendar = overview.calendar
    return Opening(
        title=f"Forecast for {calendar.describe(calendar.ahead)}",
        headline=overview.headline(),
        picture=chart(_lines(overview), calendar),
        years=_years_table(overview),
        parts=_parts_table(overview),
        plan_headline=plan_headline,
        plan=plan,
        record=record.text,
        accuracy=accuracy,
    )


def _lines(overview: Overview) -> list[Line]:
    total = overview.total
    ahead = overview.calendar.ahead
    past = recent_positions(overview.calendar.n_past, len(ahead))
    lines = [
        Line("Actual", ACTUAL, past, overview.actuals(past)[total]),
        Line("Forecast", RESULT, ahead, overview.ahead()[total]),
    ]
    if overview.plan is not None:
        lines.append(
            Line("Without the plan", BEFORE_PLAN, ahead, overview.ahead(STATISTICAL)[total])
        )
    coming = overview.coming
    if coming.positions_before is not None:
        before = overview.actuals(coming.positions_before)[total]
        lines.append(Line("A year before", YEAR_BEFORE, coming.positions, before))
    if overview.intervals:
        widest = max(overview.intervals, key=lambda interval: interval.coverage)
        lower, upper = (overview.ahead(end)[total] for end in widest.ends)
        lines.append(Line(f"{100 * widest.coverage:g}% interval", RESULT, ahead, lower, upper))
    return lines


def _figures(overview: Overview, comparison: Comparison, nodes: Array) -> list[list[str]]:
    """Return each node's figure, that of a year before, and its growth."""
    now = overview.sum_over(comparison.positions)
    before = np.full(len(now), np.nan)
    if comparison.positions_before is not None:
        before = overview.sum_over(comparison.positions_before)
    growth = overview.growth(comparison)
    return [[number(now[node]), number(before[node]), share(growth[node], "+")] for node in nodes]


def _years_table(overview: Overview) -> Table:
    total = np.array([overview.total])
    comparisons = overview.comparisons
    rows = [[part.name, *_figures(overview, part, total)[0]] for part in comparisons]
    remarks = []
    if any(part.positions[0] < overview.calendar.n_past for part in comparisons):
        remarks.append("A year that has begun includes its actuals so far.")
    if overview.coming.positions_before is None:
        remarks.append("The history has no such periods a year before.")
    title = "Total" if overview.parts is None else "Overall"
    return Table([title, "Forecast", "A year before", "Growth"], rows, " ".join(remarks))


def _parts_table(overview: Overview) -> Table | None:
    """Compare the largest series of the first key. A ratio's size is its denominator."""
    has_key = overview.keys.codes != NULL
    nodes = np.flatnonzero(has_key[0] & (has_key.sum(axis=0) == 1))
    if len(nodes) < 2:
        return None
    coming = overview.coming
    sized = overview
    if overview.parts is not None:
        sized = overview.parts[1]
    sizes = np.abs(sized.sum_over(coming.positions)[nodes])
    largest = nodes[np.argsort(-sizes, kind="stable")[:_MOST_PARTS]]
    figures = _figures(overview, coming, largest)
    rows = [[overview.labels[node], *row] for node, row in zip(largest, figures, strict=True)]
    remark = ""
    if len(nodes) > len(largest):
        remark = f"These are the largest of {len(nodes):,}."
    return Table([overview.keys.columns[0], coming.name, "A year before", "Growth"], rows, remark)


def _plan_table(overview: Overview) -> Table:
    """List the plan's rows that moved the forecast most."""
    plan = overview.plan
    before = overview.before_plan
    assert plan is not None
    assert before is not None
    after = overview.planned_figures()
    change = after - before
    relative = relative_change(before, after)
    nodes = plan.nodes(overview.history.sales)
    rows = [
        [
            overview.labels[nodes[row]],
            plan.period_name(row),
            plan.cells.address(plan.cells_of([row])[0]),
            number(before[row]),
            number(after[row]),
            number(change[row], "+"),
            share(relative[row], "+"),
        ]
        for row in np.argsort(-np.abs(change), kind="stable")[:_MOST_PLAN_ROWS]
    ]
    remark = ""
    if len(plan) > len(rows):
        remark = f"These are the largest changes of the plan's {counted(len(plan), 'figure')}."
    header = ["Series", "Period", "Typed in", "Statistical", "Planned", "Change", "%"]
    return Table(header, rows, remark, n_labels=3)

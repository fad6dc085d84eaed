"""Puts together the reports of `run`, `forecast` and `score`."""

import base64
import hashlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from reconcile.cli.report._explorer import Explorer, as_json, explorer_of
from reconcile.cli.report._opening import Opening, opening_of
from reconcile.cli.report._rendering import (
    ACTUAL,
    BEFORE_PLAN,
    HEADER_OF_FORECAST,
    RESULT,
    YEAR_BEFORE,
    Line,
    Table,
    chart,
    metric_table,
    number,
    recent_positions,
    rendered,
    resource,
    share,
)
from reconcile.cli.report._summary import Summary, Verdict, summary_of, verdict_of
from reconcile.cli.report._view import View
from reconcile.cli.results import (
    LAST_YEAR,
    Outcome,
    Overview,
    Review,
    TrackRecord,
    known_actuals,
    title_of,
)
from reconcile.forecasting import BASE, FORECAST, STATISTICAL

_MOST_SECTIONS = 12  # Each costs a backtest, and has a figure.
_DATA_BYTES = 7_500_000  # With the figures and the texts, a report stays under 10 MB.

_MOST_MISSES = 15
_TITLE_OF_METRIC = {"wape": "Error (WAPE)", "bias": "Bias", "coverage": "Coverage"}


class _Section(NamedTuple):
    """All that the page shows of one output in one group."""

    summary: Summary
    verdict: Verdict
    explorer: Explorer


class Report(NamedTuple):
    """The HTML file, and by output what it says of the past, so that the terminal can agree."""

    page: bytes
    verdicts: dict[str, str]


def report_page(outcome: Outcome, notes: list[str]) -> Report:
    """Return the report of `run`, with the `notes` of its command."""
    shown = _shown_columns(outcome)
    shown_keys = {key for key, _ in shown}
    rows_of_group = {key: rows for key, rows in outcome.rows.by_group() if key in shown_keys}
    sections = []
    verdicts = {}
    for key, output in shown:
        view = View(outcome, key, output, rows_of_group[key])
        verdict = verdict_of(outcome.groups.get(key), output)
        sections.append(_section(view, title_of(key, output), verdict, len(shown)))
        if verdict.ratios and outcome.rows.groups is None:
            verdicts[output] = verdict.text
    return Report(_page(sections, {}, notes, len(outcome.problems) - len(shown)), verdicts)


def forecast_page(
    overviews: Mapping[str, Overview],
    outcomes: Mapping[str, Outcome],
    records: Mapping[str, TrackRecord],
    notes: list[str],
) -> bytes:
    """Return the report of `forecast`. Each measure has an opening.

    The targets, which come first and have `outcomes`, then go on as in the report of `run`. A ratio
    was not reconciled, so it has nothing more.
    """
    sections = []
    for target, outcome in outcomes.items():
        record = records[target]
        verdict = Verdict(record.text)
        if record.scores is not None:
            verdict = Verdict(record.scores.effect(FORECAST, BASE, "Reconciling", "before it"))
        view = View(outcome, None, FORECAST, outcome.rows)
        title = FORECAST
        if len(overviews) > 1:
            title = target
        sections.append(_section(view, title, verdict, len(outcomes)))
    openings = {name: opening_of(overview, records[name]) for name, overview in overviews.items()}
    return _page(sections, openings, notes, n_left_out=0)


def _section(view: View, title: str, verdict: Verdict, n_sections: int) -> _Section:
    summary = summary_of(view, title)
    budget = _DATA_BYTES // n_sections
    explorer = explorer_of(view, summary.linked_series, budget, 1 / n_sections)
    return _Section(summary, verdict, explorer)


def _page(
    sections: list[_Section], openings: Mapping[str, Opening], notes: list[str], n_left_out: int
) -> bytes:
    script = resource("page.js")
    # The page's security policy lets only the script with this digest run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    titles = list(openings) or [section.summary.title for section in sections]
    return rendered(
        "page.html",
        notes,
        titles=titles,
        openings=list(openings.values()),
        sections=sections,
        n_left_out=n_left_out,
        data=as_json([section.explorer.data for section in sections]),
        script=script,
        digest=digest,
    )


def _shown_columns(outcome: Outcome) -> list[tuple[Hashable, str]]:
    """Return each section's group and output. A combination, as the one to act on, is first."""
    combined = [(key, output) for key, output in outcome.problems if output == outcome.combined]
    models = [(key, output) for key, output in outcome.problems if output != outcome.combined]
    return [*combined, *models][:_MOST_SECTIONS]


def review_page(review: Review, notes: list[str]) -> bytes:
    """Return the HTML file for a review, with the `notes` of its command."""
    scores = review.scores
    tables = {_TITLE_OF_METRIC[metric]: metric_table(scores, metric) for metric in scores.by_metric}
    tables["The largest misses"] = _misses_table(review)
    return rendered(
        "review.html", notes, headlines=review.headlines(), picture=_picture(review), tables=tables
    )


def _picture(review: Review) -> str | None:
    """Draw the total, if the file has one forecast of it for each period."""
    scores = review.scores
    rows = np.flatnonzero(scores.levels == "total")
    rows = rows[np.argsort(review.position[rows])]
    positions = review.position[rows]
    if not len(rows) or len(set(positions)) < len(rows):
        return None
    past = recent_positions(positions[-1] + 1, positions[-1] + 1 - positions[0])
    actuals = known_actuals(review.history, past)[review.history.sales.total_node]
    lines = [Line("Actual", ACTUAL, past, actuals)]
    looks = {LAST_YEAR: YEAR_BEFORE, STATISTICAL: BEFORE_PLAN, scores.main: RESULT}
    for name, look in looks.items():
        if name in scores.forecasts and not np.isnan(scores.forecasts[name].forecast).all():
            label = HEADER_OF_FORECAST.get(name, name)
            lines.append(Line(label, look, positions, scores.forecasts[name].forecast[rows]))
    main = scores.forecasts[scores.main]
    if main.lower is not None and main.upper is not None:
        label = f"{100 * main.coverage:g}% interval"
        lines.append(Line(label, RESULT, positions, main.lower[rows], main.upper[rows]))
    return chart(lines, review.calendar)


def _misses_table(review: Review) -> Table:
    misses = review.largest_misses(_MOST_MISSES)
    header = ["Series", "Period", "Actual", "Forecast", "Miss", "%"]
    if STATISTICAL in misses:
        header.append(HEADER_OF_FORECAST[STATISTICAL])
    rows = []
    for miss in misses.to_dict("records"):
        row = [miss["series"], miss["period"], number(miss["actual"]), number(miss["forecast"])]
        row += [number(miss["miss"], "+"), share(miss["miss, %"] / 100, "+")]
        if STATISTICAL in miss:
            row.append(number(miss[STATISTICAL]))
        rows.append(row)
    return Table(header, rows, "" if rows else "There were none.", n_labels=2)

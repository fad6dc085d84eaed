"""Puts the report together. Users' text reaches it only escaped, or as JSON."""

import base64
import hashlib
from collections.abc import Hashable
from typing import NamedTuple

from reconcile._messages import silenced
from reconcile.cli.report._explorer import Explorer, as_json, explorer_of
from reconcile.cli.report._opening import Opening, opening_of
from reconcile.cli.report._rendering import rendered, resource
from reconcile.cli.report._summary import Summary, summary_of
from reconcile.cli.report._verdict import Verdict, verdict_of
from reconcile.cli.report._view import View
from reconcile.cli.results import Outcome, Overview, TrackRecord
from reconcile.forecasting import BASE, FORECAST

_MOST_SECTIONS = 12  # Each costs a backtest, and has a figure.
_DATA_BYTES = 7_500_000  # With the figures and the texts, a report stays under 10 MB.


class _Section(NamedTuple):
    """All that the page shows of one output in one group."""

    output: str
    summary: Summary
    verdict: Verdict
    explorer: Explorer


class Report(NamedTuple):
    """The HTML file, and by output what it says of the past, so that the terminal can agree."""

    page: bytes
    verdicts: dict[str, str]


def report_page(outcome: Outcome, notes: list[str]) -> Report:
    """Return the report of `run`, with the `notes` of its command."""
    sections = _sections(outcome, None)
    verdicts = {}
    if outcome.rows.groups is None:
        verdicts = {part.output: part.verdict.text for part in sections if part.verdict.ratios}
    return Report(_page(outcome, sections, notes, None), verdicts)


def forecast_page(
    outcome: Outcome, overview: Overview, record: TrackRecord, notes: list[str]
) -> bytes:
    """Return the report of `forecast`. It opens with the forecast, and then is as that of `run`."""
    verdict = Verdict(record.text)
    if record.scores is not None:
        verdict = Verdict(record.scores.effect(FORECAST, BASE, "Reconciling", "before it"))
    return _page(outcome, _sections(outcome, verdict), notes, opening_of(overview, record))


def _page(
    outcome: Outcome, sections: list[_Section], notes: list[str], opening: Opening | None
) -> bytes:
    script = resource("page.js")
    # The page's security policy lets only the script with this digest run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    result_name = "Reconciled"
    if opening is not None and opening.plan is not None:
        result_name = "Planned"
    return rendered(
        "page.html",
        notes,
        opening=opening,
        result_name=result_name,
        sections=[(part.summary, part.verdict, part.explorer) for part in sections],
        n_left_out=len(outcome.problems) - len(sections),
        data=as_json([section.explorer.data for section in sections]),
        script=script,
        digest=digest,
    )


def _sections(outcome: Outcome, verdict: Verdict | None) -> list[_Section]:
    """Without a `verdict`, each section has a backtest of its own."""
    shown = _shown_columns(outcome)
    shown_keys = {key for key, _ in shown}
    rows_of_group = {key: rows for key, rows in outcome.rows.by_group() if key in shown_keys}
    budget = _DATA_BYTES // len(shown)
    sections = []
    with silenced():  # The command has had the warnings of the real fit.
        for key, output in shown:
            view = View(outcome, key, output, rows_of_group[key])
            summary = summary_of(view)
            tested = verdict or verdict_of(outcome.groups.get(key), output)
            explorer = explorer_of(view, summary.linked_series, budget, 1 / len(shown))
            sections.append(_Section(output, summary, tested, explorer))
    return sections


def _shown_columns(outcome: Outcome) -> list[tuple[Hashable, str]]:
    """Return each section's group and output. A combination, as the one to act on, is first."""
    combined = [(key, output) for key, output in outcome.problems if output == outcome.combined]
    models = [(key, output) for key, output in outcome.problems if output != outcome.combined]
    return [*combined, *models][:_MOST_SECTIONS]

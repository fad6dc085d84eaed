"""Puts the report together. Users' text reaches it only escaped, or as JSON."""

import base64
import hashlib
from collections.abc import Hashable
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from reconcile._messages import counted, silenced
from reconcile.cli.report._explorer import Explorer, as_json, explorer_of
from reconcile.cli.report._summary import Summary, summary_of
from reconcile.cli.report._verdict import Verdict, verdict_of
from reconcile.cli.report._view import View
from reconcile.cli.results import Outcome

_MOST_SECTIONS = 12  # Each costs a backtest, and has a figure.
_MOST_NOTES = 100
_DATA_BYTES = 7_500_000  # With the figures and the texts, a report stays under 10 MB.
_MOST_DECIMALS = 12


class _Section(NamedTuple):
    """All that the page shows of one output in one group."""

    summary: Summary
    verdict: Verdict
    explorer: Explorer


def report_page(outcome: Outcome, notes: list[str]) -> bytes:
    """Return the HTML file for an outcome, with the `notes` of its command."""
    from jinja2 import Environment

    with silenced():  # The command has had the warnings of the real fit.
        sections = _sections(outcome)
    script = _resource("page.js")
    # The page's security policy lets only the script with this digest run.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": _number, "counted": counted}
    page = environment.from_string(_resource("page.html")).render(
        sections=sections,
        n_left_out=len(outcome.problems) - len(sections),
        notes=notes[:_MOST_NOTES],
        data=as_json([section.explorer.data for section in sections]),
        style=_resource("page.css"),
        script=script,
        digest=digest,
    )
    return page.encode()


def _sections(outcome: Outcome) -> list[_Section]:
    shown = _shown_columns(outcome)
    shown_keys = {key for key, _ in shown}
    rows_of_group = {key: rows for key, rows in outcome.rows.by_group() if key in shown_keys}
    budget = _DATA_BYTES // len(shown)
    sections = []
    for key, output in shown:
        view = View(outcome, key, output, rows_of_group[key])
        summary = summary_of(view)
        verdict = verdict_of(outcome.groups.get(key), output)
        explorer = explorer_of(view, summary.linked_series, budget, 1 / len(shown))
        sections.append(_Section(summary, verdict, explorer))
    return sections


def _shown_columns(outcome: Outcome) -> list[tuple[Hashable, str]]:
    """Return each section's group and output. A combination, as the one to act on, is first."""
    combined = [(key, output) for key, output in outcome.problems if output == outcome.combined]
    models = [(key, output) for key, output in outcome.problems if output != outcome.combined]
    return [*combined, *models][:_MOST_SECTIONS]


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _number(value: float, sign: str = "") -> str:
    """Write four digits, or the whole number if that has more. With `sign` "+", always sign it."""
    decimals = 0
    if value != 0:
        magnitude = np.floor(np.log10(abs(value)))
        decimals = int(np.clip(3 - magnitude, 0, _MOST_DECIMALS))
    text = f"{value:{sign},.{decimals}f}".replace("-", "−")
    if decimals:
        return text.rstrip("0").rstrip(".")
    return text

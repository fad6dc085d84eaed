"""Puts the report together. Users' text reaches it only escaped, or as JSON."""

import base64
import hashlib
from collections.abc import Hashable
from importlib.resources import files

import numpy as np

from reconcile._messages import counted, silenced
from reconcile.cli._notes import note_texts
from reconcile.cli._outcome import Outcome
from reconcile.cli.report._explorer import as_json, explorer_of
from reconcile.cli.report._summary import summary_of
from reconcile.cli.report._view import View
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import Case

_MOST_SECTIONS = 12
_MOST_NOTES = 100
_DATA_BYTES = 7_500_000


def report_page(outcome: Outcome, notes: list[ReconcileWarning]) -> bytes:
    from jinja2 import Environment

    cases: dict[tuple[Hashable, str], list[Case]] = {}
    with silenced():
        for key, case in outcome.cases():
            cases.setdefault((key, case.output), []).append(case)
        # A combination is the forecast to act on.
        order = sorted(cases, key=lambda pair: pair[1] != outcome.fitted.combine)[:_MOST_SECTIONS]
        sections, data = [], []
        for key, output in order:
            view = View(outcome, key, cases[key, output])
            summary = summary_of(view)
            data.append(
                own := explorer_of(
                    view, summary["linked"], _DATA_BYTES // len(order), 1 / len(order)
                )
            )
            explained = (
                one["why"][-1] is not None for one in own["details"].values() if "why" in one
            )
            counts = {
                "n_listed": len(own["series"]),
                "n_detailed": len(own["details"]),
                "n_unexplained": sum(not one for one in explained),
            }
            sections.append(summary | counts)
    page, style, script = (
        files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.html", "page.css", "page.js")
    )
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": _number, "counted": counted}
    return (
        environment.from_string(page)
        .render(
            sections=sections,
            n_left_out=len(cases) - len(order),
            notes=note_texts(notes)[:_MOST_NOTES],
            data=as_json(data),
            style=style,
            script=script,
            digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        )
        .encode()
    )


def _number(value: float, sign: str = "") -> str:
    """Four digits, or the whole number if that has more."""
    digits = 0 if value == 0 else int(np.clip(3 - np.floor(np.log10(abs(value))), 0, 12))
    text = f"{value:{sign},.{digits}f}".replace("-", "−")
    return text.rstrip("0").rstrip(".") if digits else text

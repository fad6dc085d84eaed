"""Says what unknown actuals do to a forecast's totals, and to its comparisons with last year."""

import numpy as np

from reconcile._messages import counted, listed, warn
from reconcile.cli._calendar import Period
from reconcile.cli.results._overview import Overview
from reconcile.exceptions import FallbackWarning
from reconcile.linalg import Array

_ADVICE = "If nothing was sold, type 0 in the sales."


def note_gaps(overview: Overview, *, shows_years: bool) -> None:
    """Note the figures that are blank or estimated. Only a workbook or a report `shows_years`."""
    calendar = overview.calendar
    comparisons = overview.comparisons if shows_years else [overview.coming]
    compared = [part.positions_before for part in comparisons if part.positions_before is not None]
    _note_blank(overview, [before for before in compared if before[-1] < calendar.n_past])

    periods = {part.year for part in comparisons if part.year is not None}
    if overview.plan is not None:
        periods.update(period for period in overview.plan.periods if isinstance(period, Period))
    _note_estimated(overview, [calendar.positions_of(period) for period in periods])


def _note_blank(overview: Overview, stretches: list[Array]) -> None:
    labels, gaps = _gaps(overview, stretches)
    if labels:
        text = (
            f"The actuals of a year before, and the growth, are blank for {listed(labels, 3)} and "
            f"the totals above, since the sales lack {gaps}. {_ADVICE}"
        )
        warn(FallbackWarning(text, kind="comparison_unknown", subject=labels))


def _note_estimated(overview: Overview, stretches: list[Array]) -> None:
    labels, gaps = _gaps(overview, stretches)
    if labels:
        text = (
            f"The actuals so far, which count towards totals and budgets, include estimates for "
            f"{listed(labels, 3)}, since the sales lack {gaps}. {_ADVICE}"
        )
        warn(FallbackWarning(text, kind="actuals_estimated", subject=labels))


def _gaps(overview: Overview, stretches: list[Array]) -> tuple[list[str], str]:
    """Return the bottom series that lack actuals in some periods, and words for what they lack."""
    positions = np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *stretches]))
    past = positions[positions < overview.calendar.n_past]
    if not len(past):
        return [], ""
    bottom = overview.series.bottom
    is_unknown = np.isnan(overview.actuals(past)[bottom])
    labels = [overview.labels[node] for node in bottom[is_unknown.any(axis=1)]]
    first = overview.calendar.name(past[is_unknown.any(axis=0).argmax()])
    count = int(is_unknown.sum())
    where = "in" if count == 1 else "the first in"
    return labels, f"{counted(count, 'figure')}, {where} {first}"

"""What was assumed while a table was read, kept as data."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from reconcile.exceptions import AssumptionWarning, ReconcileWarning


class Assumption(NamedTuple):
    """One row of `assumptions_`. The fields are those of the warning, as plain text."""

    kind: str
    subject: str
    text: str
    override: str


def assumptions_among(warnings: Iterable[ReconcileWarning]) -> list[Assumption]:
    """Return the readings of the data among some warnings, whether or not they were shown."""
    return [
        Assumption(warning.kind, _as_text(warning.subject), str(warning), warning.override or "")
        for warning in warnings
        if isinstance(warning, AssumptionWarning)
    ]


def assumptions_frame(assumptions: list[Assumption]) -> pd.DataFrame:
    """Return the frame that users see. It is not stored, as pandas' pickles vary by version."""
    return pd.DataFrame(assumptions, columns=list(Assumption._fields), dtype=object)


def _as_text(subject: object) -> str:
    if isinstance(subject, list | tuple):
        return ", ".join(map(str, subject))
    return "" if subject is None else str(subject)

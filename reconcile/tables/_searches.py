"""Warnings about searches whose folds do not follow a table's dates."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd

from reconcile._engine import Group
from reconcile._frames import is_dask
from reconcile._messages import held_back, silenced, warn
from reconcile._schema import Rows, Schema, as_frame
from reconcile._steps import is_search, steps_of
from reconcile._typing import Frame
from reconcile.exceptions import ReconcileWarning, UnreliableWarning
from reconcile.tables._options import TableOptions


def warn_of_inner_search(table: Frame, schema: Schema, options: TableOptions) -> None:
    """Warn if a search among the reconcilers may learn from the very actuals that it tests on."""
    steps = [step for reconciler in options.reconcilers for step in steps_of(reconciler)]
    if is_dask(table) or not any(map(is_search, steps)):
        return
    with silenced():  # The fit has said all there is to say about these rows.
        rows = schema.read(as_frame(table))
    if _origins_overlap(rows):
        text = (
            f"The table forecasts some dates from several origins in {schema.origin!r}. A search "
            "inside TableReconciler does not see the dates, so its folds can learn from actuals "
            "that they test on, and its scores and its choice may be wrong. Put the search "
            "outside, as in GridSearchCV(TableReconciler(...), grid, "
            "cv=reconcile.tables.DateSplit())."
        )
        warn(
            UnreliableWarning(
                text, kind="split_looks_ahead", subject=schema.origin, override="reconciler"
            )
        )


def warn_if_learnt_later(groups: Iterable[Group], scored: Rows, origin: str | None) -> None:
    """Warn if a fit has seen some of the dates that it is scored on, as in a plain `cv=3`.

    A default `DateSplit` is also blind to a column `origin` that has another name than its own.
    """
    learnt = [group.past.record.times for group in groups if group.past.record is not None]
    if any(times.look_ahead_of(scored.times) for times in learnt):
        text = (
            "The fit has learnt from dates that it is scored on, or from later dates, so the score "
            "may flatter it. In cross-validation, split the table by date, with "
            "cv=reconcile.tables.DateSplit()."
        )
    elif origin != "cutoff" and any(times.end_after_an_origin_of(scored.times) for times in learnt):
        text = (
            "The fit has learnt from actuals that came after some of the scored forecasts were "
            "made, so the score may flatter it. Name the origins to the splitter too, as in "
            f"cv=reconcile.tables.DateSplit(origin={origin!r})."
        )
    else:
        return
    warn(UnreliableWarning(text, kind="split_looks_ahead", override="cv"))


@contextmanager
def advising_date_split() -> Iterator[None]:
    """Add to a warning of absent rows that a fold of cross-validation may have cut them off."""
    held: list[ReconcileWarning] = []
    try:
        with held_back() as held:
            yield
    finally:
        for warning in held:
            if warning.kind == "absent_unknown":
                warning.args = (
                    f"{warning} If this is a fold of cross-validation, split the table by date "
                    "instead, with cv=reconcile.tables.DateSplit().",
                )
            warn(warning)


def _origins_overlap(rows: Rows) -> bool:
    """Tell whether some series has more than one forecast of a period."""
    times = rows.times
    if times.origin is None:
        return False
    periods = [column.codes for column in (times.date, times.kind, times.end) if column is not None]
    return pd.MultiIndex.from_arrays([rows.series, *periods]).has_duplicates

"""Adds later rows to a fitted `Group`, so that it is as one that was fitted on all of them.

Later dates of the same series are appended to its arrays, and a reconciler with running sums takes
only those. Any other rows are joined to the history's, and all are placed and fitted anew.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from pickle import PicklingError

import joblib
import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._engine._group import Group
from reconcile._engine._new_rows import warn_of_replaced_series, warn_of_surprising_past
from reconcile._engine.learning._by_node import ByNode
from reconcile._engine.learning._learnt import Learnt
from reconcile._engine.learning._past import Past
from reconcile._engine.learning._placing import PastColumns, PlacedHistory
from reconcile._reading import Rows, find_codes, recoded_as
from reconcile._steps import History
from reconcile.exceptions import InputError
from reconcile.linalg import Array
from reconcile.reconcilers import Reconciler


def with_later_rows(group: Group, rows: Rows, columns: PastColumns) -> Group:
    """Return a new group whose past has these rows too. If it has no `learnt`, it needs a fit."""
    record = group.past.record
    if record is None:
        raise InputError(
            "This TableReconciler was stored by an earlier release, which did not keep the dates "
            "of its rows. Call fit on all the rows once; partial_fit works from then on.",
            kind="cannot_update",
            owner="TableReconciler",
        )
    record.times.require_alike(rows.times)
    if _can_append(group, rows, columns):
        updated = _appended(group, rows, columns)
    else:
        updated = _placed_anew(group, rows, columns)
    was_last_seen = record.has_row[-1].reshape(-1, record.width).any(axis=1)[record.places]
    warn_of_replaced_series(record.keys, was_last_seen, rows.keys)
    warn_of_surprising_past(updated.past, updated.clock, record)
    return replace(updated, past=_without_forgotten_rows(updated))


def _can_append(group: Group, rows: Rows, columns: PastColumns) -> bool:
    """Tell whether the rows are later dates of known series, and change no earlier one."""
    record = group.past.record
    assert record is not None
    if group.clock.sums != "none" or not _has_separate_dates(group):
        return False
    if group.past.actuals is None or set(columns.forecasts) != set(group.past.forecasts()):
        return False
    codes = recoded_as(rows.keys, record.keys).codes
    are_known = (find_codes(codes, record.keys.codes) >= 0).all()
    return bool(are_known) and record.times.are_before(rows.times)


def _has_separate_dates(group: Group) -> bool:
    """Tell whether nothing in the past is measured over all of its rows, as a combination is."""
    past = group.past
    has_origins = any(history.horizon is not None for history in past.histories.values())
    return not past.errors and not has_origins and past.periods is None


def _appended(group: Group, rows: Rows, columns: PastColumns) -> Group:
    past = group.past
    placed = PlacedHistory(group.schema, rows, columns.actuals, group.clock, past.hierarchy)
    placed.check(needs_totals=False)
    later = placed.past(columns, group.combined)
    return replace(group, past=past.followed_by(later), learnt=_updated(group, later.histories))


def _updated(group: Group, later: Mapping[str, History]) -> dict[str, Learnt]:
    """Return copies of the reconcilers that have taken the later rows; or none, unless all can."""
    if group.joint:
        return {}
    updated: dict[str, Learnt] = {}
    for name, (model, given) in group.outputs.items():
        learnt = group.learnt[name]
        if not isinstance(learnt, ByNode) or learnt.search_ is not None:
            return {}
        if not learnt.reconciler.driver.can_update():
            return {}
        if not have_same_settings(learnt.reconciler, given):
            return {}
        reconciler = copy(learnt.reconciler)
        reconciler.driver.update(later[model])
        updated[name] = ByNode(reconciler)
    return updated


def _placed_anew(group: Group, rows: Rows, columns: PastColumns) -> Group:
    past = group.past
    record = past.record
    assert record is not None
    n_earlier = int(record.has_row.sum())

    def joined(earlier: Array | None, later: Array | None) -> Array:
        column = np.full(n_earlier + len(rows.position), np.nan)
        if earlier is not None:
            column[:n_earlier] = earlier[record.has_row]
        if later is not None:
            column[n_earlier:] = later[rows.position]
        return column

    earlier_forecasts = past.forecasts()
    names = [name for name in earlier_forecasts | dict(columns.forecasts) if name != group.combined]
    all_columns = PastColumns(
        models=columns.models,
        forecasts={
            name: joined(earlier_forecasts.get(name), columns.forecasts.get(name)) for name in names
        },
        actuals=None if columns.actuals is None else joined(past.actuals, columns.actuals),
        measures={
            model: joined(past.histories[model].y, column)
            for model, column in columns.measures.items()
        },
    )
    try:
        placed = PlacedHistory(group.schema, record.joined(rows), all_columns.actuals)
    except InputError as error:
        if error.kind == "repeated_rows":
            error.args = (
                f"{error} The rows that were fitted earlier count too, even with null actuals. To "
                "replace some of those, call fit on all the rows.",
            )
        raise
    placed.check(needs_totals=False)
    all_past = placed.past(all_columns, group.combined)
    return replace(group, clock=placed.clock, past=all_past, learnt={})


def _without_forgotten_rows(group: Group) -> Past:
    """Return the past without the rows that a half-life has let go for every output."""
    past = group.past
    if group.distributions or not _has_separate_dates(group):
        return past
    first_needed = []
    for model, given in group.outputs.values():
        n_rows = given.driver.n_rows_needed() if isinstance(given, Reconciler) else None
        if n_rows is None:
            return past
        residuals = past.histories[model].residuals
        if residuals is None:
            return past
        with_errors = np.flatnonzero(~np.isnan(residuals).all(axis=1))
        if len(with_errors) <= n_rows:
            return past
        first_needed.append(int(with_errors[-n_rows]))
    return past.since(min(first_needed))


def have_same_settings(first: BaseEstimator, second: BaseEstimator) -> bool:
    """Compare every parameter in full, but for the hierarchy, which a fit fills in."""
    try:
        return type(first) is type(second) and _digest(first) == _digest(second)
    except PicklingError:  # As for a lambda. To learn again is slower, but never wrong.
        return False


def _digest(reconciler: BaseEstimator) -> str:
    parameters = reconciler.get_params(deep=False)
    parameters.pop("hierarchy", None)
    return str(joblib.hash(clone(parameters, safe=False)))

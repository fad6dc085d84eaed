"""The independent hierarchies of one table, each with a key."""

from collections.abc import Hashable
from contextlib import AbstractContextManager

from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from reconcile._engine._group import Group, Output
from reconcile._engine.learning._placing import PastColumns, PlacedHistory
from reconcile._messages import held_back, prefixed, warn, with_progress
from reconcile._schema import Rows, Schema
from reconcile.exceptions import FallbackWarning, ReconcileWarning
from reconcile.reconcilers import MinTReconciler

_LIMITS = ("nonnegative", "bounds", "immutable")


def in_group(key: Hashable) -> AbstractContextManager[None]:
    """Begin errors and warnings with their group, if the table has groups."""
    if key is None:
        return prefixed(None)
    return prefixed(f"In the group {key!r}")


def fit_groups(groups: dict[Hashable, Group], n_jobs: int | None) -> dict[Hashable, Group]:
    """Return the groups fitted, `n_jobs` at a time."""
    parallel = Parallel(n_jobs if len(groups) > 1 else 1, return_as="generator")
    outcomes = parallel(delayed(_fit_group)(key, group) for key, group in groups.items())
    fitted = {}
    for key, group, warnings in with_progress(outcomes, len(groups), "Fitting groups"):
        fitted[key] = group
        for warning in warnings:
            warn(warning)
    return fitted


def stand_in_group(
    schema: Schema,
    rows: Rows,
    outputs: dict[str, Output],
    combined: str | None,
    key: Hashable,
    distributions: tuple[str, ...] = (),
) -> Group:
    """Return a group for forecast rows whose `key` has no history."""
    text = (
        f"There is no history for the group {key!r}, so it is reconciled with 'struc', with no "
        "intervals."
    )
    warn(FallbackWarning(text, kind="new_group", group=key))
    plain_outputs = {
        name: Output(model, _structural(reconciler))
        for name, (model, reconciler) in outputs.items()
    }
    models = list(dict.fromkeys(model for model, _ in outputs.values() if model != combined))
    placed = PlacedHistory(schema, rows, None)
    past = placed.past(PastColumns(models, {}, None, {}), combined)
    return Group(
        schema, placed.clock, past, plain_outputs, combined, distributions=distributions
    ).fit()


def _fit_group(key: Hashable, group: Group) -> tuple[Hashable, Group, list[ReconcileWarning]]:
    """Hand the warnings back, since those of another process would escape the caller's filters."""
    with held_back() as warnings, in_group(key):
        group.fit()
    return key, group, warnings


def _structural(reconciler: BaseEstimator) -> MinTReconciler:
    """Return MinT with "struc", and with the limits that are set anywhere in `reconciler`."""
    settings = {name.rpartition("__")[2]: value for name, value in reconciler.get_params().items()}
    limits = {name: settings[name] for name in _LIMITS if name in settings}
    return MinTReconciler(covariance="struc", **limits)

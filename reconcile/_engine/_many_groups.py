"""The independent hierarchies of one table, each with a key."""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from reconcile._engine._group import Group, Output
from reconcile._engine.learning._placing import PastColumns, PlacedHistory
from reconcile._messages import held_back, prefixed, warn, with_progress
from reconcile._reading import Rows, Schema
from reconcile.exceptions import FallbackWarning, ReconcileWarning
from reconcile.reconcilers import MinTReconciler

_Result = TypeVar("_Result")

_LIMITS = ("nonnegative", "bounds", "immutable")


def in_group(key: Hashable) -> AbstractContextManager[None]:
    """Begin errors and warnings with their group, if the table has groups."""
    if key is None:
        return prefixed(None)
    return prefixed(f"In the group {key!r}")


def fit_groups(groups: dict[Hashable, Group], n_jobs: int | None) -> dict[Hashable, Group]:
    """Return the groups fitted, `n_jobs` at a time."""
    parallel = Parallel(n_jobs if len(groups) > 1 else 1, return_as="generator")
    outcomes = parallel(delayed(on_worker)(_fit_group, *item) for item in groups.items())
    return dict(map(from_worker, with_progress(outcomes, len(groups), "Fitting groups")))


def on_worker(
    work: Callable[..., _Result], *arguments: Any
) -> tuple[_Result, list[ReconcileWarning]]:
    """Hand back the warnings too, since those of another process escape the caller's filters."""
    with held_back() as warnings:
        return work(*arguments), warnings


def from_worker(outcome: tuple[_Result, list[ReconcileWarning]]) -> _Result:
    """Take what `on_worker` has returned, and warn in this process."""
    result, warnings = outcome
    for warning in warnings:
        warn(warning)
    return result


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


def _fit_group(key: Hashable, group: Group) -> tuple[Hashable, Group]:
    with in_group(key):
        return key, group.fit()


def _structural(reconciler: BaseEstimator) -> MinTReconciler:
    """Return MinT with "struc", and with the limits that are set anywhere in `reconciler`."""
    settings = {name.rpartition("__")[2]: value for name, value in reconciler.get_params().items()}
    limits = {name: settings[name] for name in _LIMITS if name in settings}
    return MinTReconciler(covariance="struc", **limits)

"""The independent hierarchies of one table: read, told apart from prices, and fitted."""

from collections.abc import Hashable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from sklearn.utils.parallel import Parallel, delayed

from reconcile._messages import held_back, listed, prefixed, warn, with_progress
from reconcile._typing import AnyFrame
from reconcile.reconcilers import MinTReconciler
from reconcile.tables._forms import numbers
from reconcile.tables._group import Group, Output
from reconcile.tables._layout import Layout
from reconcile.tables._rows import Rows, split_groups


def in_group(key: Hashable) -> AbstractContextManager[None]:
    return prefixed(None if key is None else f"In the group {key!r}")


def read_groups(
    frame: AnyFrame, layout: Layout, by: list[str], target: str | None, candidates: list[str]
) -> dict[Hashable, Group]:
    actuals, groups = None if target is None else numbers(frame, target, "target="), {}
    past = {
        name: numbers(frame, name, "the forecasts") if name in frame.columns else None
        for name in candidates
    }
    for key, rows in split_groups(frame, by, layout.read(frame)):
        with in_group(key):
            groups[key] = Group(layout, rows, actuals, past)
    return groups


def without_prices(candidates: list[str], groups: Iterable[Group]) -> list[str]:
    if len(candidates) < 2:
        return candidates
    largest = max(groups, key=lambda group: group.hierarchy.n_nodes)
    prices = [name for name in candidates if largest.is_price(name)]
    if prices in ([], candidates):
        return candidates
    warn(
        f"The totals of {listed(prices)} lie among their parts, as prices do, so they are left as "
        "they are. If they are forecasts, name them in models=."
    )
    return [name for name in candidates if name not in prices]


def fit_groups(
    groups: dict[Hashable, Group], outputs: dict[str, Output], n_jobs: int | None
) -> dict[Hashable, Group]:
    run, fitted = Parallel(n_jobs if len(groups) > 1 else 1, return_as="generator"), {}
    outcomes = run(delayed(_fit_group)(key, group, outputs) for key, group in groups.items())
    for (group, held), key in zip(
        with_progress(outcomes, len(groups), "Fitting groups"), groups, strict=True
    ):
        fitted[key] = group
        for warning in held:
            warn(warning)
    return fitted


def _fit_group(key: Hashable, group: Group, outputs: dict[str, Output]) -> tuple[Group, list[Any]]:
    """Hand the warnings back, since those of another process would escape the caller's filters."""
    with held_back() as held, in_group(key):
        group.fit(outputs)
    return group, held


def new_group(
    layout: Layout, rows: Rows, outputs: dict[str, Output], combined: str | None, key: Hashable
) -> Group:
    warn(
        f"There is no history for the group {key!r}, so it is reconciled with 'struc', with no "
        "intervals."
    )
    plain = {}
    for name, (model, given) in outputs.items():
        params = {name.rpartition("__")[2]: value for name, value in given.get_params().items()}
        limits = {
            name: params[name] for name in ("nonnegative", "bounds", "immutable") if name in params
        }
        plain[name] = Output(model, MinTReconciler(covariance="struc", **limits))
    models = list(dict.fromkeys(model for model, _ in outputs.values() if model != combined))
    return Group(layout, rows, None, dict.fromkeys(models)).settle(models, combined).fit(plain)

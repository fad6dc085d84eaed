"""Reconcilers inside reconcilers."""

from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from reconcile._validation import Columns, History
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._pipeline import ReconcilerPipeline


def as_reconciler(reconciler: Any) -> Reconciler:
    """Accept a reconciler, or a plain pipeline that holds one."""
    if isinstance(reconciler, Reconciler):
        return reconciler
    if isinstance(reconciler, Pipeline):
        return ReconcilerPipeline(reconciler.steps)
    raise TypeError(
        f"Expected a reconciler, such as MinTReconciler(hierarchy); got {reconciler!r}."
    )


def first_hierarchy(reconcilers: Any) -> Any:
    given = (as_reconciler(reconciler)._given_hierarchy() for reconciler in reconcilers)
    return next((hierarchy for hierarchy in given if hierarchy is not None), None)


def fit_inner(reconciler: Any, history: History, columns: Columns) -> Reconciler:
    """Fit a copy on data that is checked already. One without a hierarchy takes the outer one's."""
    inner = clone(as_reconciler(reconciler))
    own = inner._given_hierarchy()
    if own is not None and own != columns.hierarchy:
        raise ValueError(
            f"The {type(inner).__name__} has another hierarchy, {own!r}, than the one in use, "
            f"{columns.hierarchy!r}. Give it the same, or none."
        )
    if "hierarchy" in vars(inner):
        inner.hierarchy = columns.hierarchy
    return inner._fit_checked(history, columns)

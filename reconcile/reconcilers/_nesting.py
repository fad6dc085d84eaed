"""Reconcilers inside reconcilers."""

from abc import abstractmethod
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from reconcile._steps import Capabilities, joined
from reconcile._validation import Batch, Columns, History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, known_errors
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._pipeline import ReconcilerPipeline


def as_reconciler(reconciler: BaseEstimator) -> Reconciler:
    """Accept a reconciler, or a plain pipeline that holds one."""
    if isinstance(reconciler, Reconciler):
        return reconciler
    if isinstance(reconciler, Pipeline):
        return ReconcilerPipeline(reconciler.steps)
    raise TypeError(
        f"Expected a reconciler, such as MinTReconciler(hierarchy); got {reconciler!r}."
    )


class Composite(Reconciler):
    """A reconciler that holds others, and can do what they all can."""

    @abstractmethod
    def _given_members(self) -> list[Reconciler]: ...

    @abstractmethod
    def _fitted_members(self) -> list[Reconciler]: ...

    def capabilities(self) -> Capabilities:
        members = self._fitted_members() if self.__sklearn_is_fitted__() else self._given_members()
        return joined([member.capabilities() for member in members])

    def given_hierarchy(self) -> Hierarchy | None:
        return first_hierarchy(self._given_members())

    def final_limits(self) -> list[Limits | None]:
        return [limits for member in self._fitted_members() for limits in member.final_limits()]


def first_hierarchy(reconcilers: Any) -> Any:
    given = (as_reconciler(reconciler).given_hierarchy() for reconciler in reconcilers)
    return next((hierarchy for hierarchy in given if hierarchy is not None), None)


def fit_inner(reconciler: BaseEstimator, history: History, columns: Columns) -> Reconciler:
    """Fit a copy on data that is checked already. One without a hierarchy takes the outer one's."""
    inner = clone(as_reconciler(reconciler))
    own = inner.given_hierarchy()
    if own is not None and own != columns.hierarchy:
        raise ValueError(
            f"The {type(inner).__name__} has another hierarchy, {own!r}, than the one in use, "
            f"{columns.hierarchy!r}. Give it the same, or none."
        )
    if "hierarchy" in vars(inner):
        inner.hierarchy = columns.hierarchy
    return inner.fit_history(history, columns)


def errors_left(fitted: Reconciler, rows: History, *, with_limits: bool = False) -> Array:
    """Return a reconciler's errors on past rows, with NaN where they are not known."""
    if (
        rows.X is not None
        and rows.y is not None
        and (with_limits or not fitted.capabilities().keeps_coherent)
    ):
        return rows.y - fitted.run(Batch.of(rows.X, horizon=rows.horizon))
    batch = Batch.of(rows.required_residuals(type(fitted).__name__), horizon=rows.horizon)
    return known_errors(lambda values: fitted.run_residuals(batch.holding(values)), batch.values)

"""The reconcilers that hold others: how they accept them, fit them and average them."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from reconcile._steps import (
    Batch,
    Capabilities,
    Causes,
    Columns,
    History,
    joined,
    read_history,
    read_horizon,
)
from reconcile._typing import TableLike
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, known_errors
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver


def as_reconciler(reconciler: BaseEstimator) -> Reconciler:
    """Accept a reconciler, or a plain pipeline that holds one."""
    if isinstance(reconciler, Reconciler):
        return reconciler
    if isinstance(reconciler, Pipeline):
        return ReconcilerPipeline(reconciler.steps)
    raise TypeError(
        f"Expected a reconciler, such as MinTReconciler(hierarchy); got {reconciler!r}."
    )


def first_hierarchy(reconcilers: Iterable[BaseEstimator]) -> Hierarchy | None:
    """Return the first hierarchy that any of the reconcilers was given, or None."""
    for reconciler in reconcilers:
        hierarchy = as_reconciler(reconciler).driver.given_hierarchy()
        if hierarchy is not None:
            return hierarchy
    return None


def fit_inner(reconciler: BaseEstimator, history: History, columns: Columns) -> Reconciler:
    """Fit a copy on data that is checked already. One without a hierarchy takes the outer one's."""
    inner = clone(as_reconciler(reconciler))
    given = inner.driver.given_hierarchy()
    if given is not None and given != columns.hierarchy:
        raise ValueError(
            f"The {type(inner).__name__} has another hierarchy, {given!r}, than the one in use, "
            f"{columns.hierarchy!r}. Give it the same, or none."
        )
    inner.driver.set_hierarchy(columns.hierarchy)
    inner.driver.fit(history, columns)
    return inner


def errors_left(fitted: Reconciler, rows: History, *, with_limits: bool = False) -> Array:
    """Return a reconciler's (rows, nodes) errors on past rows, with NaN where they are not known.

    They follow from the residuals alone where that is possible, and limits then play no part.
    `with_limits` makes them count, if there are forecasts and actuals.
    """
    driver = fitted.driver
    needs_forecasts = with_limits or not fitted.capabilities().keeps_coherent
    if needs_forecasts and rows.X is not None and rows.y is not None:
        return rows.y - driver.run(Batch.of(rows.X, horizon=rows.horizon))
    residuals = rows.required_residuals(type(fitted).__name__)
    batch = Batch.of(residuals, horizon=rows.horizon)
    return known_errors(lambda values: driver.run_residuals(batch.holding(values)), residuals)


class TakesHorizon(Reconciler):
    """Lets `fit` take the step ahead of each row."""

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        horizon: ArrayLike | None = None,
    ) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        `horizon` holds the step ahead at which each row was forecast.
        """
        columns = Columns(self._hierarchy_for(X))
        history = read_history(columns, X, y)
        if horizon is not None:
            history = History(history.X, history.y, read_horizon(horizon, len(history)))
        return self._fit(history, columns)


class Composite(Reconciler):
    """A reconciler that holds others, its members, and can do what they all can."""

    def capabilities(self) -> Capabilities:
        if self.__sklearn_is_fitted__():
            members = self.driver.fitted_members()
        else:
            members = self.driver.given_members()
        return joined([member.capabilities() for member in members])

    @property
    @abstractmethod
    def driver(self) -> "CompositeDriver": ...


class CompositeDriver(ReconcilerDriver):
    """Answers for a `Composite` by asking its members. Subclasses say where those are."""

    @abstractmethod
    def given_members(self) -> list[Reconciler]:
        """Return the members among the parameters."""

    @abstractmethod
    def fitted_members(self) -> list[Reconciler]:
        """Return the fitted copies that give the results."""

    def given_hierarchy(self) -> Hierarchy | None:
        return first_hierarchy(self.given_members())

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        """It has no such parameter. Each member gets the hierarchy when that is fitted."""

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        for member in self.fitted_members():
            yield from member.driver.spreads(batch, result)

    def final_limits(self) -> list[Limits | None]:
        limits = []
        for member in self.fitted_members():
            limits.extend(member.driver.final_limits())
        return limits


class Blend(Composite):
    """A weighted mean of fitted reconcilers. A subclass sets the attributes.

    Attributes
    ----------
    reconcilers_ : list of fitted reconcilers
    weights_ : array of shape (reconcilers,)
        They sum to 1. A member with a weight of zero does not count in the result.
    """

    reconcilers_: list[Reconciler]
    weights_: Array

    def reconcile(self, batch: Batch) -> Array:
        return self._mean(lambda member: member.driver.run(batch))

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self._mean(lambda member: member.driver.run_residuals(batch))

    def apply_map(self, columns: Array) -> Array:
        return self._mean(lambda member: member.apply_map(columns))

    @property
    @abstractmethod
    def driver(self) -> "BlendDriver": ...

    def _mean(self, result_of: Callable[[Reconciler], Array]) -> Array:
        """Add up differences from the first result, so that values that all agree on stay exact."""
        first, *others = np.flatnonzero(self.weights_)
        start = result_of(self.reconcilers_[first])
        shift = sum(
            self.weights_[index] * (result_of(self.reconcilers_[index]) - start) for index in others
        )
        return start + shift


class BlendDriver(CompositeDriver):
    """Explains a `Blend` by the weighted mean of its members' causes."""

    step: Blend

    def fitted_members(self) -> list[Reconciler]:
        return self.step.reconcilers_

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        by_member = [self._member_causes(member, batch, wanted) for member in self.fitted_members()]
        weights = self.step.weights_
        return Causes(
            pull=weights @ np.array([causes.pull for causes in by_member]),
            guard=weights @ np.array([causes.guard for causes in by_member]),
            limits=weights @ np.array([causes.limits for causes in by_member]),
        )

    def _member_causes(self, member: Reconciler, batch: Batch, wanted: Array) -> Causes:
        result = np.nan_to_num(member.driver.run(batch)[0])
        return member.driver.causes(batch, wanted, result)

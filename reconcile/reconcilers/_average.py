"""The mean of several reconcilers."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from reconcile._frames import read_numbers
from reconcile._steps import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.reconcilers._composite import (
    Blend,
    BlendDriver,
    TakesHorizon,
    as_reconciler,
    fit_inner,
)
from reconcile.reconcilers._reconciler import Reconciler
from reconcile.reconcilers._window_plan import (
    WindowPlan,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)


class AverageReconciler(TakesHorizon, Blend):
    """The weighted mean of several reconcilers' forecasts, which adds up as theirs do.

    reconciled = Σ weight × the member's result. Each member is fitted on the same history.
    Residuals and forecasts have shape (rows, nodes), and one row of forecasts may be (nodes,).

    Parameters
    ----------
    reconcilers : list of reconcilers, or of (name, reconciler) pairs
        Their parameters are reached as `name__parameter`, or by position: `0__covariance`. At
        least one needs a hierarchy, which those without one share.
    weights : sequence of shape (reconcilers,), optional
        Non-negative, and scaled to sum to 1. Equal by default.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    reconcilers_ : list of reconcilers
        The fitted copies.
    weights_ : array of shape (reconcilers,)
        The weights, scaled to sum to 1.

    Examples
    --------
    >>> from reconcile import BottomUpReconciler, CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> mean = AverageReconciler([MinTReconciler(total, "ols"), BottomUpReconciler(total)])
    >>> mean.fit().transform([12, 4, 5])
    array([10. ,  4.5,  5.5])
    """

    def __init__(self, reconcilers: Sequence[Any], weights: ArrayLike | None = None) -> None:
        self.reconcilers = reconcilers
        self.weights = weights

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, with those of each member if `deep`."""
        params = super().get_params(deep=False)
        if not deep or not isinstance(self.reconcilers, list | tuple):
            return params
        for name, member in _by_name(self.reconcilers).items():
            params[name] = member
            if isinstance(member, BaseEstimator):
                for key, value in member.get_params().items():
                    params[f"{name}__{key}"] = value
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, or replace a member by its name."""
        self.reconcilers = params.pop("reconcilers", self.reconcilers)
        if isinstance(self.reconcilers, list | tuple):
            members = _by_name(self.reconcilers)
            replaced = members.keys() & params.keys()
            for name in replaced:
                members[name] = params.pop(name)
            if replaced:
                self.reconcilers = list(members.items())
        return super().set_params(**params)

    def learn(self, history: History) -> None:
        members = self.driver.given_members()
        self.weights_ = _read_weights(self.weights, len(members))
        self.reconcilers_ = [fit_inner(member, history, self._columns) for member in members]

    @property
    def driver(self) -> "AverageDriver":
        return AverageDriver(self)


class AverageDriver(BlendDriver):
    """Finds the members of an `AverageReconciler` in its list."""

    step: AverageReconciler

    def given_members(self) -> list[Reconciler]:
        given = self.step.reconcilers
        if not isinstance(given, list | tuple) or not given:
            raise ValueError("reconcilers must be a list with at least one reconciler.")
        members = _by_name(given)
        if len(members) < len(given):
            raise ValueError("Two reconcilers have the same name. Rename one.")
        return [as_reconciler(member) for member in members.values()]

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        average = self.step
        theirs = forecasting_methods(type(average))
        refuse_overrides(average, theirs, forecasting_methods(AverageReconciler))
        plans = [member.driver.window_plan(finest, series) for member in self.given_members()]
        return mean_of_plans(plans, _read_weights(average.weights, len(plans)))


def _read_weights(given: ArrayLike | None, n_members: int) -> Array:
    """Return a weight for each member, scaled so that they sum to 1."""
    if given is None:
        return np.ones(n_members) / n_members
    weights = read_numbers(given, "weights")
    is_valid = weights.shape == (n_members,) and weights.min() >= 0 and 0 < weights.sum() < np.inf
    if not is_valid:
        raise ValueError(
            f"weights must be {n_members} non-negative numbers, not all zero; got {given!r}."
        )
    return weights / weights.sum()


def _by_name(reconcilers: Sequence[Any]) -> dict[str, Any]:
    """Return members by their given name, or else by position."""
    members = {}
    for position, member in enumerate(reconcilers):
        name = str(position)
        if isinstance(member, tuple):
            name, member = member
        members[name] = member
    return members

"""The mean of several reconcilers."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from reconcile._frames import read_numbers
from reconcile._steps import Causes
from reconcile._validation import Batch, History
from reconcile.linalg import Array
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._horizon_wise import TakesHorizon
from reconcile.reconcilers._nesting import Composite, as_reconciler, fit_inner


class Blend(Composite):
    """A weighted mean of fitted reconcilers. Subclasses set `reconcilers_` and `weights_`."""

    reconcilers_: list[Reconciler]
    weights_: Array

    def _fitted_members(self) -> list[Reconciler]:
        return self.reconcilers_

    def _mean(self, of: Callable[[Reconciler], Array]) -> Array:
        """Add up differences from the first, so that values that all agree on stay exact."""
        (_, first), *others = (
            pair for pair in zip(self.weights_, self.reconcilers_, strict=True) if pair[0]
        )
        start = of(first)
        return start + sum(weight * (of(member) - start) for weight, member in others)

    def reconcile(self, batch: Batch) -> Array:
        return self._mean(lambda member: member.run(batch))

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self._mean(lambda member: member.run_residuals(batch))

    def apply_map(self, columns: Array) -> Array:
        return self._mean(lambda member: member.apply_map(columns))

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        parts = [self._causes_of(member, batch, wanted) for member in self.reconcilers_]
        return Causes(*(self.weights_ @ np.array(values) for values in zip(*parts, strict=True)))

    def _causes_of(self, member: Reconciler, batch: Batch, wanted: Array) -> Causes:
        return member.causes(batch, wanted, np.nan_to_num(member.run(batch)[0]))


class AverageReconciler(TakesHorizon, Blend):
    """The weighted mean of several reconcilers' forecasts, which adds up as theirs do.

    Parameters
    ----------
    reconcilers : list of reconcilers, or of (name, reconciler) pairs
        Their parameters are reached as `name__parameter`, or by position: `0__covariance`.
    weights : sequence, optional
        Non-negative, and scaled to sum to 1. Equal by default.

    Attributes
    ----------
    reconcilers_ : list of fitted reconcilers
    weights_ : array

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
        if deep and isinstance(self.reconcilers, list | tuple):
            for name, member in named(self.reconcilers).items():
                params[name] = member
                if isinstance(member, BaseEstimator):
                    params |= {
                        f"{name}__{key}": value for key, value in member.get_params().items()
                    }
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, or replace a member by its name."""
        self.reconcilers = params.pop("reconcilers", self.reconcilers)
        if isinstance(self.reconcilers, list | tuple):
            members = named(self.reconcilers)
            if members.keys() & params.keys():
                self.reconcilers = [(name, params.pop(name, old)) for name, old in members.items()]
        return super().set_params(**params)

    def _given_members(self) -> list[Reconciler]:
        if not isinstance(self.reconcilers, list | tuple) or not self.reconcilers:
            raise ValueError("reconcilers must be a list with at least one reconciler.")
        members = named(self.reconcilers)
        if len(members) < len(self.reconcilers):
            raise ValueError("Two reconcilers have the same name. Rename one.")
        return [as_reconciler(member) for member in members.values()]

    def learn(self, history: History) -> None:
        members = self._given_members()
        weights = read_numbers(
            [1] * len(members) if self.weights is None else self.weights, "weights"
        )
        if weights.shape != (len(members),) or not (weights.min() >= 0 < weights.sum() < np.inf):
            raise ValueError(
                f"weights must be {len(members)} non-negative numbers, not all zero; "
                f"got {self.weights!r}."
            )
        self.weights_ = weights / weights.sum()
        self.reconcilers_ = [fit_inner(member, history, self._columns) for member in members]


def named(reconcilers: Sequence[Any]) -> dict[str, Any]:
    """Return members by their given name, or else by position."""
    return dict(
        member if isinstance(member, tuple) else (str(position), member)
        for position, member in enumerate(reconcilers)
    )

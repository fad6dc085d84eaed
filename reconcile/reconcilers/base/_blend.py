"""The base class of the reconcilers that are a weighted mean of others."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from reconcile._steps import Causes
from reconcile._validation import Batch
from reconcile.linalg import Array
from reconcile.reconcilers.base._composite import Composite, CompositeDriver
from reconcile.reconcilers.base._reconciler import Reconciler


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

"""What wrappers and tables may ask of a `MinTReconciler`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from sklearn.base import clone

from reconcile._steps import Causes
from reconcile._validation import Batch, History
from reconcile.covariance import (
    CovarianceEstimator,
)
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, StructuredMatrix
from reconcile.reconcilers.base._driver import ReconcilerParts
from reconcile.reconcilers.base._updatable import UpdatableDriver, Updates
from reconcile.reconcilers.base._window_plan import WindowPlan, fitting_methods, refuse_overrides
from reconcile.reconcilers.solving._projector import Projector

if TYPE_CHECKING:
    from reconcile.reconcilers._mint import MinTReconciler


class MinTParts(NamedTuple):
    """What a `MinTReconciler` lends to its driver, beside the parts of every reconciler.

    Attributes
    ----------
    updates : Updates
    projector : function
        Makes its `Projector` on demand, since that needs a fit.
    our_class : type
        `MinTReconciler` itself, which a user's subclass is compared with.
    """

    updates: Updates
    projector: Callable[[], Projector]
    our_class: type["MinTReconciler"]


class MinTDriver(UpdatableDriver):
    """Answers for MinT."""

    step: "MinTReconciler"
    has_guard = True

    # Whether a window must give the bottom series' finest periods a variance of zero.
    trusts_finest_bottom = False

    def __init__(self, step: "MinTReconciler", parts: ReconcilerParts, mint: MinTParts) -> None:
        super().__init__(step, parts, mint.updates)
        self._projector = mint.projector
        self._our_class = mint.our_class

    def weight_by_std(self) -> None:
        self.step.rescale = True

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """It is its own only member, so a subclass's `reconcile` is used.

        A subclass's `learn` would see no history, since the covariance is learnt by grain.
        """
        mint = self.step
        if mint.along is not None:
            return super().window_plan(finest, series)
        refuse_overrides(mint, fitting_methods(type(mint)), fitting_methods(self._our_class))
        member = clone(mint)
        member.hierarchy = None
        return WindowPlan([member], [1.0], bounds=mint.bounds)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self._projector().causes(batch, wanted, result)

    def guarded(self, rows: Array) -> Array:
        """Return the (rows, nodes) that another reconciler must start from to be as robust."""
        guard = self._projector().learnt.guard
        if guard is None:
            return rows
        return guard.guarded(rows).rows

    def base_covariance(self) -> StructuredMatrix | None:
        estimator = self.step.covariance_estimator_
        if not estimator.has_units:
            return None
        return estimator.operator_

    def fitted_estimator(self, short_name: str) -> CovarianceEstimator | None:
        mint = self.step
        is_same = isinstance(mint.covariance, str) and mint.covariance.lower() == short_name.lower()
        if is_same and mint.along is None:
            return mint.covariance_estimator_
        return None

    def variance_of(self, errors: StructuredMatrix) -> Array:
        projector = self._projector()
        solver = projector.learnt.solver
        if errors is solver.covariance and not len(projector.pinned):
            return solver.projection.variance()
        return super().variance_of(errors)

    def variance_with_std(self, std: Array, errors: StructuredMatrix) -> Array:
        return self._projector().variance_with_std(std, errors)

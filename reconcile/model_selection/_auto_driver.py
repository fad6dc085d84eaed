"""What wrappers and tables ask of an `AutoReconciler`."""

from collections.abc import Callable, Mapping
from copy import copy
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from reconcile._steps import Causes, with_settings
from reconcile._validation import Batch, Columns, History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.model_selection._refitting import Updates
from reconcile.model_selection.choosing._candidates import (
    named_candidates,
)
from reconcile.reconcilers import (
    BOUNDS,
    FIXED,
    NO_NODE_LIMITS,
    BlendDriver,
    MinTReconciler,
    Reconciler,
    ReconcilerParts,
    WindowPlan,
    fit_inner,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)

if TYPE_CHECKING:
    from reconcile.model_selection._auto import AutoReconciler


class AutoParts(NamedTuple):
    """What an `AutoReconciler` lends to its driver.

    Attributes
    ----------
    careful : MinTReconciler or None
        A robust MinT with a diagonal covariance, which stands in for what a member cannot do. It is
        None before a fit, and in pickles of format 1.
    refit_members : function of (history, settings)
        Refits the chosen methods in place.
    updates : Updates
    our_methods : dict
        The `forecasting_methods` of our own class, which a user's subclass may have replaced.
    """

    careful: MinTReconciler | None
    refit_members: Callable[[History, Mapping[str, object]], None]
    updates: Updates
    our_methods: dict[str, object]


class AutoDriver(BlendDriver):
    """Runs the chosen methods so that all are robust and obey limits, even those that cannot."""

    step: "AutoReconciler"

    def __init__(self, step: "AutoReconciler", parts: ReconcilerParts, lent: AutoParts) -> None:
        super().__init__(step, parts)
        self.refit_members = lent.refit_members
        self._careful = lent.careful
        self._updates = lent.updates
        self._our_methods = lent.our_methods

    def can_update(self) -> bool:
        return self._updates.can_update()

    def update(self, history: History) -> None:
        self._updates.update(history, self.columns)

    def n_rows_needed(self) -> int | None:
        return self._updates.n_rows_needed()

    def given_members(self) -> list[Reconciler]:
        candidates = self.step.candidates
        if candidates is None:
            candidates = ["shr"]  # It stands for the defaults, which depend on the history.
        return list(named_candidates(candidates).values())

    def given_hierarchy(self) -> Hierarchy | None:
        return self.step.hierarchy or super().given_hierarchy()

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        self.step.hierarchy = hierarchy

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """Choose across series at the finest grain, and use that choice at every grain."""
        auto = self.step
        refuse_overrides(auto, forecasting_methods(type(auto)), self._our_methods)
        fitted = fit_inner(with_settings(auto, **NO_NODE_LIMITS), finest, Columns(series))
        assert isinstance(fitted, type(auto))
        plans = []
        for chosen in fitted.reconcilers_:
            member = with_settings(chosen, bounds=auto.bounds, immutable=auto.immutable)
            plans.append(member.driver.window_plan(finest, series))
        plan = mean_of_plans(plans, fitted.weights_)
        if auto.candidates is None:
            for mint in plan.members:
                if mint.covariance == "sam":
                    # Coarse grains have too few rows to go without shrinkage.
                    mint.covariance = "shr"
        return plan._replace(bounds=auto.bounds, summary=fitted.summary())

    def refitted(self, history: History, **settings: object) -> Reconciler:
        """Refit the chosen methods, but keep the choice: one among so few cannot overfit."""
        parameters = with_settings(self.step, **settings).get_params(deep=False)
        other = copy(self.step).set_params(**parameters)
        other.driver.refit_members(history, settings)
        return other

    def summary(self) -> str:
        return self.step.summary()

    def run_member(self, member: Reconciler, batch: Batch) -> Array:
        """Return a member's result, moved into any limits by row that the member does not take."""
        result = member.driver.run(self._guarded(member, batch))
        taken = {option.name for option in member.capabilities().options}
        lacked = {BOUNDS.name, FIXED.name} - taken
        if self._careful is None or lacked.isdisjoint(batch.options):
            return result
        return self._careful.driver.run(batch.holding(result))

    def run_member_residuals(self, member: Reconciler, batch: Batch) -> Array:
        """Return what a member leaves of a batch of residuals."""
        return member.driver.run_residuals(self._guarded(member, batch))

    def _guarded(self, member: Reconciler, batch: Batch) -> Batch:
        """Tame the wild forecasts in a batch, for a member that does not do that itself."""
        if self._careful is None or member.driver.has_guard:
            return batch
        return batch.holding(self._careful.driver.guarded(batch.values))

    def _member_causes(self, member: Reconciler, batch: Batch, wanted: Array) -> Causes:
        guarded = self._guarded(member, batch)
        result = np.nan_to_num(member.driver.run(guarded)[0])
        pull, by_guard, by_limits = member.driver.causes(guarded, wanted, result)
        if guarded is not batch:
            limited = np.nan_to_num(self.run_member(member, batch)[0])
            by_guard += pull @ np.nan_to_num(guarded.values - batch.values)[0]
            by_limits += wanted @ (limited - result)
        return Causes(pull, by_guard, by_limits)

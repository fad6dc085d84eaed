"""What the wrappers that add intervals to a reconciler have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from reconcile._messages import once_each
from reconcile._steps import Capabilities, Causes
from reconcile._validation import STD, Batch, History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, Box, StructuredMatrix
from reconcile.probabilistic.base._intervals import GivesIntervals, require_stack
from reconcile.probabilistic.errors._held_out import HeldOut
from reconcile.reconcilers import (
    Composite,
    CompositeDriver,
    HorizonWiseReconciler,
    Reconciler,
    TakesHorizon,
    WindowPlan,
    as_reconciler,
    forecasting_methods,
    refuse_overrides,
)


class IntervalWrapper(GivesIntervals, TakesHorizon, Composite):
    """Keeps the point forecasts of `reconciler`. Subclasses learn its errors in `_calibrate`.

    Around a `HorizonWiseReconciler`, a copy of the wrapper goes around each step's reconciler.
    """

    reconciler: Any
    reconciler_: Reconciler
    _held_out: HeldOut | None = None  # Its errors on unseen rows, if the fit measured them.

    @abstractmethod
    def _calibrate(self, history: History) -> None:
        """Fit `reconciler_`, and learn about its errors."""

    def _required_residuals(self, history: History) -> Array:
        """Return the residuals, or raise an error that says that the intervals need them.

        Call it before `reconciler` is fitted. That one's error would suggest that another method
        of reconciling could do without.
        """
        return history.required_residuals(type(self).__name__, is_for_intervals=True)

    def learn(self, history: History) -> None:
        if isinstance(self.reconciler, HorizonWiseReconciler):
            by_step = self._wrapped_by_step(self.reconciler)
            by_step.driver.fit(history, self._columns)
            self.reconciler_ = by_step
            return
        (given,) = self.driver.given_members()
        nested = given.get_params().values()
        if any(isinstance(parameter, HorizonWiseReconciler) for parameter in nested):
            raise ValueError(
                "For intervals by horizon, HorizonWiseReconciler must be directly inside "
                f"{type(self).__name__}. Put the pipeline or the average inside it."
            )
        with once_each():  # The weights and the widths may find the same fault in the history.
            self._calibrate(history)

    def _wrapped_by_step(self, by_step: HorizonWiseReconciler) -> HorizonWiseReconciler:
        """Return one like `by_step`, with a copy of this wrapper around each step's reconciler."""
        given = by_step.reconciler
        if isinstance(given, list | tuple):
            wrapped = [clone(self).set_params(reconciler=member) for member in given]
            return HorizonWiseReconciler(wrapped)
        return HorizonWiseReconciler(clone(self).set_params(reconciler=given))

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, intervals=True, options={STD, *inner.options})

    def reconcile(self, batch: Batch) -> Array:
        return self.reconciler_.driver.run(batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self.reconciler_.driver.run_residuals(batch)

    def apply_map(self, columns: Array) -> Array:
        return self.reconciler_.apply_map(columns)

    @property
    def driver(self) -> "IntervalDriver":
        return IntervalDriver(self)

    @abstractmethod
    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Return (probabilities, rows, nodes), for a reconciler that serves every step ahead."""

    def _range(self, batch: Batch) -> Box | None:
        """Return the bounds that every member's result obeys, if it is known that they do."""
        boxes = []
        for limits in self.driver.final_limits():
            if limits is None:
                return None
            boxes.append(limits.range(batch))
        lower = np.min([box.lower for box in boxes], axis=0)
        upper = np.max([box.upper for box in boxes], axis=0)
        return Box(lower, upper)


class IntervalDriver(CompositeDriver):
    """Gives a wrapper's quantiles, and leaves all else to the reconciler inside."""

    step: IntervalWrapper

    def given_members(self) -> list[Reconciler]:
        return [as_reconciler(self.step.reconciler)]

    def fitted_members(self) -> list[Reconciler]:
        return [self.step.reconciler_]

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """The reconciler inside gives the forecasts, and the wrapper each grain's intervals."""
        kind = type(self.step)
        ours = next(base for base in kind.__mro__ if base.__module__.startswith("reconcile."))
        refuse_overrides(self.step, _interval_methods(kind), _interval_methods(ours))
        plan = as_reconciler(self.step.reconciler).driver.window_plan(finest, series)
        return plan._replace(interval_wrapper=self.step)

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        count = len(probabilities)
        require_stack(batch, count)
        inner = self.step.reconciler_
        if isinstance(inner, HorizonWiseReconciler):
            return inner.driver.by_step(
                batch, lambda wrapper, rows: wrapper.driver.quantiles(rows, probabilities), count
            )
        with once_each():
            return self.step._quantiles(batch, probabilities)

    def summary(self) -> str | None:
        return self.step.reconciler_.driver.summary()

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self.step.reconciler_.driver.causes(batch, wanted, result)

    def base_covariance(self) -> StructuredMatrix | None:
        return self.step.reconciler_.driver.base_covariance()

    def variance_of(self, errors: StructuredMatrix) -> Array:
        return self.step.reconciler_.driver.variance_of(errors)


def _interval_methods(kind: type[IntervalWrapper]) -> dict[str, object]:
    """Return by name the methods of a wrapper that decide its forecasts and intervals."""
    methods = forecasting_methods(kind)
    methods["predict_interval"] = kind.predict_interval
    methods["predict_quantiles"] = kind.predict_quantiles
    return methods

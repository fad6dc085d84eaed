"""What the wrappers that add intervals to a reconciler have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from reconcile._frames import Table
from reconcile._messages import once_each
from reconcile._steps import Capabilities, Causes
from reconcile._typing import OptionValue, TableLike
from reconcile._validation import STD, Batch, History, read_probabilities
from reconcile.linalg import Array, Box, StructuredMatrix, require_memory
from reconcile.probabilistic._held_out import HeldOut
from reconcile.reconcilers import (
    Composite,
    HorizonWiseReconciler,
    Reconciler,
    TakesHorizon,
    as_reconciler,
)


class IntervalWrapper(TakesHorizon, Composite):
    """Keeps the point forecasts of `reconciler`. Subclasses learn its errors in `_calibrate`.

    Around a `HorizonWiseReconciler`, a copy of the wrapper goes around each step's reconciler.
    """

    reconciler: Any
    reconciler_: Reconciler
    _held_out: HeldOut | None = None

    def predict_interval(
        self, base: TableLike, coverage: float = 0.9, **options: OptionValue
    ) -> tuple[Any, Any]:
        """Return `(lower, upper)`, each in the form of `base`. These ends do not add up."""
        (share,) = read_probabilities(coverage, "coverage")
        table, ends = self._predict(base, np.array([1 - share, 1 + share]) / 2, options)
        return self.restore(table, ends[0]), self.restore(table, ends[1])

    def predict_quantiles(
        self, base: TableLike, quantiles: ArrayLike, **options: OptionValue
    ) -> Array:
        """Return an array of shape (quantiles, rows, nodes), with nodes in the order of `base`."""
        table, values = self._predict(base, read_probabilities(quantiles, "quantiles"), options)
        return in_callers_order(table, values)

    @abstractmethod
    def _calibrate(self, history: History) -> None:
        """Fit `reconciler_`, and learn about its errors."""

    @abstractmethod
    def _quantiles(self, batch: Batch, probabilities: Array) -> Array: ...

    def learn(self, history: History) -> None:
        if not isinstance(self.reconciler, HorizonWiseReconciler):
            inside = as_reconciler(self.reconciler).get_params().values()
            if any(isinstance(part, HorizonWiseReconciler) for part in inside):
                raise ValueError(
                    "For intervals by horizon, HorizonWiseReconciler must be directly inside "
                    f"{type(self).__name__}. Put the pipeline or the average inside it."
                )
            self._calibrate(history)
            return
        inner = self.reconciler.reconciler
        members = inner if isinstance(inner, list | tuple) else [inner]
        wrapped = [clone(self).set_params(reconciler=member) for member in members]
        by_step = HorizonWiseReconciler(wrapped if members is inner else wrapped[0])
        self.reconciler_ = by_step.fit_history(history, self._columns)

    def _predict(
        self, base: TableLike, probabilities: Array, options: dict[str, Any]
    ) -> tuple[Table, Array]:
        table = self.columns_.read(base, "base")
        values = self.quantiles(self.batch(table.values, options, table.source), probabilities)
        self._warn_of_gaps(values[0])
        return table, values

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Internal. What a table or a wrapper calls in place of `predict_quantiles`."""
        require_stack(batch, count := len(probabilities))
        if isinstance(self.reconciler_, HorizonWiseReconciler):
            return self.reconciler_.by_step(
                batch, lambda own, part: own.quantiles(part, probabilities), count
            )
        with once_each():
            return self._quantiles(batch, probabilities)

    def _given_members(self) -> list[Reconciler]:
        return [as_reconciler(self.reconciler)]

    def _range(self, batch: Batch) -> Box | None:
        """Return the bounds that every member's result obeys, if it is known that they do."""
        limits = self.final_limits()
        if None in limits:
            return None
        lower, upper = zip(*(one.range(batch) for one in limits if one), strict=True)
        return Box(np.min(lower, axis=0), np.max(upper, axis=0))

    def _fitted_members(self) -> list[Reconciler]:
        return [self.reconciler_]

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, intervals=True, options={STD, *inner.options})

    def reconcile(self, batch: Batch) -> Array:
        return self.reconciler_.run(batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self.reconciler_.run_residuals(batch)

    def apply_map(self, columns: Array) -> Array:
        return self.reconciler_.apply_map(columns)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self.reconciler_.causes(batch, wanted, result)

    def own_covariance(self) -> StructuredMatrix | None:
        return self.reconciler_.own_covariance()

    def variance_of(self, errors: StructuredMatrix) -> Array:
        return self.reconciler_.variance_of(errors)


def in_callers_order(table: Table, values: Array) -> Array:
    return values if table.positions is None else values[..., np.argsort(table.positions)]


def require_stack(batch: Batch, count: int) -> None:
    require_memory(
        count * batch.values.size,
        f"An array of {count:,} x {len(batch.values):,} x {batch.values.shape[1]:,} values",
        "Ask for fewer, or pass fewer rows at a time.",
    )

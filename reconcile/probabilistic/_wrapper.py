"""What the wrappers that add intervals to a reconciler have in common."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone

from reconcile._frames import Table
from reconcile._validation import Batch, History, read_probabilities
from reconcile.linalg import StructuredMatrix
from reconcile.linalg._arrays import Array, require_memory
from reconcile.reconcilers import HorizonWiseReconciler, Reconciler
from reconcile.reconcilers._horizon_wise import TakesHorizon
from reconcile.reconcilers._nesting import as_reconciler


class IntervalWrapper(TakesHorizon):
    """Keeps the point forecasts of `reconciler`. Subclasses learn its errors in `_calibrate`.

    Around a `HorizonWiseReconciler`, a copy of the wrapper goes around each step's reconciler.
    """

    reconciler: Any
    reconciler_: Reconciler

    def predict_interval(self, base: Any, coverage: float = 0.9, **options: Any) -> tuple[Any, Any]:
        """Return `(lower, upper)`, each in the form of `base`. These ends do not add up."""
        (share,) = read_probabilities(coverage, "coverage")
        table, ends = self._predict(base, np.array([1 - share, 1 + share]) / 2, options)
        return self._restore(table, ends[0]), self._restore(table, ends[1])

    def predict_quantiles(self, base: Any, quantiles: Any, **options: Any) -> Array:
        """Return an array of shape (quantiles, rows, nodes), with nodes in the order of `base`."""
        table, values = self._predict(base, read_probabilities(quantiles, "quantiles"), options)
        return in_callers_order(table, values)

    @abstractmethod
    def _calibrate(self, history: History) -> None:
        """Fit `reconciler_`, and learn about its errors."""

    @abstractmethod
    def _quantiles(self, batch: Batch, probabilities: Array) -> Array: ...

    def _learn(self, history: History) -> None:
        self._is_by_step = isinstance(self.reconciler, HorizonWiseReconciler)
        if not self._is_by_step:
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
        self.reconciler_ = by_step._fit_checked(history, self._columns)

    def _predict(
        self, base: Any, probabilities: Array, options: dict[str, Any]
    ) -> tuple[Table, Array]:
        table = self._fitted_columns().read(base, "base")
        values = self._batch_quantiles(self._batch(table.values, options), probabilities)
        self._warn_of_gaps(values[0])
        return table, values

    def _batch_quantiles(self, batch: Batch, probabilities: Array) -> Array:
        return self._stacked(
            batch, len(probabilities), lambda own, part: own._quantiles(part, probabilities)
        )

    def _stacked(self, batch: Batch, count: int, method: Callable[[Any, Batch], Array]) -> Array:
        """Return (count, rows, nodes) from `method`, run on each step's own wrapper."""
        require_memory(
            count * batch.values.size,
            f"An array of {count:,} x {len(batch.values):,} x {batch.values.shape[1]:,} values",
            "Ask for fewer, or pass fewer rows at a time.",
        )
        if not self._is_by_step:
            return method(self, batch)
        assert isinstance(self.reconciler_, HorizonWiseReconciler)
        values = np.empty((count, *batch.values.shape))
        for step, rows, part in self.reconciler_._by_step(batch):
            values[:, rows] = method(self.reconciler_.reconcilers_[step], part)
        return values

    def _for_inner(self, batch: Batch) -> Batch:
        taken = self.reconciler_._options()
        return replace(batch, options={k: v for k, v in batch.options.items() if k in taken})

    def _given_hierarchy(self) -> Any:
        return as_reconciler(self.reconciler)._given_hierarchy()

    @property
    def _is_linear(self) -> bool:  # type: ignore[override]
        return self.reconciler_._is_linear

    @property
    def _keeps_actuals(self) -> bool:  # type: ignore[override]
        return self.reconciler_._keeps_actuals

    def _is_bounded(self) -> bool:
        return self.reconciler_._is_bounded()

    def _final_limits(self) -> list[Any]:
        return self.reconciler_._final_limits()

    def _options(self) -> set[str]:
        return self.reconciler_._options()

    def _reconcile(self, batch: Batch) -> Array:
        return self.reconciler_._reconcile(self._for_inner(batch))

    def _on_residuals(self, batch: Batch) -> Array:
        return self.reconciler_._on_residuals(self._for_inner(batch))

    def _linear(self, columns: Array) -> Array:
        return self.reconciler_._linear(columns)

    def _own_covariance(self) -> StructuredMatrix | None:
        return self.reconciler_._own_covariance()

    def _variance(self, errors: StructuredMatrix) -> Array:
        return self.reconciler_._variance(errors)


def in_callers_order(table: Table, values: Array) -> Array:
    return values if table.positions is None else values[..., np.argsort(table.positions)]

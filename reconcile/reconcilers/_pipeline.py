"""A pipeline that is itself a reconciler."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from reconcile._frames import Table, is_dask
from reconcile._validation import Batch, Columns, History, require_hierarchy
from reconcile.linalg._arrays import Array
from reconcile.metrics._scorers import residuals_after, steps_of
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._transformer import NodeTransformer


class ReconcilerPipeline(Pipeline, Reconciler):
    """A scikit-learn `Pipeline` that is scored against the base forecasts, end to end.

    Each step learns from what the steps before it leave. It can stand wherever a reconciler can.

    Examples
    --------
    >>> from reconcile import *
    >>> both = CrossTemporalHierarchy(CrossSectionalHierarchy([[1, 1]]), TemporalHierarchy(2))
    >>> pipeline = ReconcilerPipeline([
    ...     ("time", MinTReconciler(both, "ols", along="temporal")),
    ...     ("series", BottomUpReconciler(both, along="cross_sectional")),
    ... ])
    >>> pipeline.fit().transform([0, 0, 0, 12, 4, 5, 2, 1, 1])
    array([13.,  6.,  7., 11.,  5.,  6.,  2.,  1.,  1.])
    """

    def fit(self, X: Any = None, y: Any = None, **params: Any) -> Self:
        """Fit the steps in turn, on residuals X or on past base forecasts X and actuals y."""
        self._hierarchy_for(X)
        if "horizon" in params and not get_config()["enable_metadata_routing"]:
            horizon = params.pop("horizon")
            takers = (
                name for name, step in self.steps if step and has_fit_parameter(step, "horizon")
            )
            params |= {f"{name}__horizon": horizon for name in takers}
        return super().fit(X, y, **params)

    def transform(self, X: Any, **params: Any) -> Any:
        """Pass base forecasts through the steps. Each gets the keyword arguments that it takes."""
        columns = self._fitted_columns()
        is_array = not hasattr(X, "columns")
        # An array is in node order, which a step without a hierarchy cannot know by itself.
        if (
            (params and params.keys() <= self._options())
            or (is_array and columns.fit_labels)
            or is_dask(X)
        ):
            return Reconciler.transform(self, X, **params)
        return super().transform(X, **params)

    def _restore(self, table: Table, values: Array) -> Any:
        return self._reconcilers()[-1]._restore(table, values)

    def predict(self, X: Any, **params: Any) -> Any:
        """The same as `transform`."""
        return self.transform(X, **params)

    def score(self, X: Any, y: Any = None, **options: Any) -> float:
        """Return 1 − AvgRelMSE of the last step's output against the base forecasts."""
        return Reconciler.score(self, X, y, **options)

    def _scored_residuals(self, residuals: Any, **options: Any) -> Any:
        return residuals_after(steps_of(self), residuals, options)

    def _reconcilers(self) -> list[Reconciler]:
        return [step for step in steps_of(self) if isinstance(step, Reconciler)]

    @property
    def _columns(self) -> Columns:  # type: ignore[override]
        return self._reconcilers()[-1]._fitted_columns()

    @property
    def _is_linear(self) -> bool:  # type: ignore[override]
        return all(getattr(step, "_is_linear", False) for step in steps_of(self))

    @property
    def _keeps_actuals(self) -> bool:  # type: ignore[override]
        return all(getattr(step, "_keeps_actuals", False) for step in steps_of(self))

    def _is_bounded(self) -> bool:
        return any(step._is_bounded() for step in self._reconcilers())

    def _final_limits(self) -> list[Any]:
        last = steps_of(self)[-1]
        return last._final_limits() if isinstance(last, Reconciler) else [None]

    def _options(self) -> set[str]:
        return set().union(*(step._options() for step in self._reconcilers()))

    def _given_hierarchy(self) -> Any:
        given = (step._given_hierarchy() for step in self._reconcilers())
        return next((hierarchy for hierarchy in given if hierarchy is not None), None)

    def _hierarchy_for(self, X: Any) -> Any:
        if not self._reconcilers():
            raise ValueError("A ReconcilerPipeline needs at least one reconciler among its steps.")
        return require_hierarchy(self._given_hierarchy(), "Each reconciler in the pipeline")

    def _fit_checked(self, history: History, columns: Columns) -> Self:
        steps = steps_of(self)
        for step in steps:
            if isinstance(step, NodeTransformer):
                step._fit_checked(history, columns)
            else:
                step.fit(history.X, history.y)
            if history.X is not None and step is not steps[-1]:
                batch = Batch.of(
                    history.X, **({} if history.horizon is None else {"horizon": history.horizon})
                )
                rows = _through(step, batch, columns, residuals=history.y is None)
                history = History(rows, history.y, history.horizon)
        return self

    def _learn(self, history: History) -> None:
        self._fit_checked(history, self._columns)

    def _run(self, batch: Batch, *, residuals: bool) -> Array:
        for step in steps_of(self):
            batch = batch.holding(_through(step, batch, self._columns, residuals=residuals))
        return batch.values

    def _reconcile(self, batch: Batch) -> Array:
        return self._run(batch, residuals=False)

    def _on_residuals(self, batch: Batch) -> Array:
        return self._run(batch, residuals=True)

    def _linear(self, columns: Array) -> Array:
        for step in self._reconcilers():
            columns = step._linear(columns)
        return columns


def _through(step: Any, batch: Batch, columns: Columns, *, residuals: bool) -> Array:
    """Pass rows in node order through one step, whatever order of columns it was fitted on."""
    labels = getattr(step, "feature_names_in_", None)
    if isinstance(step, NodeTransformer):
        at = (
            slice(None)
            if labels is None
            else pd.Index(columns.names).get_indexer(step._columns.names)
        )
        options = {name: batch.options[name] for name in batch.options.keys() & step._options()}
        own = Batch(batch.values[:, at], batch.row, batch.n_rows, options)
        result = np.empty(batch.values.shape)
        result[:, at] = step._residuals_of(own) if residuals else step._reconcile(own)
        return result
    if labels is None:
        return np.array(step.transform(batch.values), dtype=np.float64)
    frame = pd.DataFrame(batch.values, columns=list(columns.names))[list(labels)]
    return np.asarray(step.transform(frame), dtype=np.float64)[
        :, frame.columns.get_indexer(columns.names)
    ]

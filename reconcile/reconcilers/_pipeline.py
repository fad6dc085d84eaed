"""A pipeline that is itself a reconciler."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from reconcile._frames import Table, is_frame, match_labels, new_frame
from reconcile._steps import (
    Capabilities,
    Causes,
    Step,
    capabilities_of,
    joined,
    steps_of,
    transformed,
)
from reconcile._typing import OptionValue, TableLike
from reconcile._validation import Batch, Columns, History, require_hierarchy
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.reconcilers.base._driver import ReconcilerDriver
from reconcile.reconcilers.base._reconciler import Reconciler
from reconcile.reconcilers.limits._limits import Limits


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

    def fit(self, X: TableLike | None = None, y: TableLike | None = None, **params: Any) -> Self:
        """Fit the steps in turn, on residuals X or on past base forecasts X and actuals y."""
        self._hierarchy_for(X)
        if "horizon" in params and not get_config()["enable_metadata_routing"]:
            horizon = params.pop("horizon")
            takers = (
                name for name, step in self.steps if step and has_fit_parameter(step, "horizon")
            )
            params |= {f"{name}__horizon": horizon for name in takers}
        return super().fit(X, y, **params)

    def transform(self, X: TableLike, **params: OptionValue) -> Any:
        """Pass base forecasts through the steps. Each gets the keyword arguments that it takes."""
        return Reconciler.transform(self, X, **params)

    def _transform(self, X: TableLike, options: Mapping[str, OptionValue]) -> TableLike:
        columns = self._columns
        if is_frame(X) or columns.fit_labels is None:
            return transformed(self, X, options)
        # An array is in node order, so it needs the labels that the steps were fitted on.
        table, order = (
            columns.read(X, "base"),
            match_labels(columns.names, columns.fit_labels, "base"),
        )
        result = transformed(
            self, new_frame(table.values[:, order], columns.fit_labels, "pandas"), options
        )
        return self.driver.restore(
            table, np.asarray(result, dtype=np.float64)[:, np.argsort(order)]
        )

    def predict(self, X: TableLike, **params: Any) -> Any:
        """The same as `transform`."""
        return self.transform(X, **params)

    def score(self, X: TableLike, y: TableLike | None = None, **options: OptionValue) -> float:
        """Return 1 − AvgRelMSE of the last step's output against the base forecasts."""
        return Reconciler.score(self, X, y, **options)

    def capabilities(self) -> Capabilities:
        return joined([capabilities_of(step) for step in steps_of(self)], in_turn=True)

    @property
    def _columns(self) -> Columns:
        return self.driver.columns

    def _hierarchy_for(self, X: TableLike | None) -> Any:
        if not _reconcilers_in(self):
            raise ValueError("A ReconcilerPipeline needs at least one reconciler among its steps.")
        return require_hierarchy(self.driver.given_hierarchy(), "Each reconciler in the pipeline")

    def _fit_history(self, history: History, columns: Columns) -> None:
        steps = steps_of(self)
        for step in steps:
            if isinstance(step, Step):
                step.driver.fit(history, columns)
            else:
                step.fit(history.X, history.y)
            if history.X is not None and step is not steps[-1]:
                batch = Batch.of(history.X, horizon=history.horizon)
                rows = _through(step, batch, columns, residuals=history.y is None)
                history = History(rows, history.y, history.horizon)

    def _run(self, batch: Batch, *, residuals: bool) -> Array:
        for step in steps_of(self):
            batch = batch.holding(_through(step, batch, self._columns, residuals=residuals))
        return batch.values

    def reconcile(self, batch: Batch) -> Array:
        return self._run(batch, residuals=False)

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self._run(batch, residuals=True)

    def apply_map(self, columns: Array) -> Array:
        for step in _reconcilers_in(self):
            columns = step.apply_map(columns)
        return columns

    @property
    def driver(self) -> "PipelineDriver":
        return PipelineDriver(self, self._driver_parts())


class PipelineDriver(ReconcilerDriver):
    """Answers for a pipeline by asking its steps. The pipeline itself keeps nothing of a fit."""

    step: ReconcilerPipeline

    @property
    def columns(self) -> Columns:
        return _reconcilers_in(self.step)[-1].driver.columns

    def restore(self, table: Table, values: Array) -> Any:
        return _reconcilers_in(self.step)[-1].driver.restore(table, values)

    def given_hierarchy(self) -> Hierarchy | None:
        for reconciler in _reconcilers_in(self.step):
            hierarchy = reconciler.driver.given_hierarchy()
            if hierarchy is not None:
                return hierarchy
        return None

    def set_hierarchy(self, hierarchy: Hierarchy) -> None:
        """It has no such parameter. The steps take the hierarchy from the columns of the fit."""

    def final_limits(self) -> list[Limits | None]:
        last = steps_of(self.step)[-1]
        if isinstance(last, Reconciler):
            return last.driver.final_limits()
        return [None]

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Return those of the last step, for what the steps before it leave."""
        *earlier, last = steps_of(self.step)
        for step in earlier:
            batch = batch.holding(_through(step, batch, self.columns, residuals=False))
        return last.driver.quantiles(batch, probabilities)

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Run the row forwards through the steps, and then carry `wanted` back through them."""
        steps = steps_of(self.step)
        if not all(isinstance(step, Step) for step in steps):
            return super().causes(batch, wanted, result)
        stages = [batch]
        for step in steps:
            stages.append(batch.holding(_through(step, stages[-1], self.columns, residuals=False)))

        pull = wanted
        by_guard = 0.0
        by_limits = 0.0
        for index in reversed(range(len(steps))):
            order, step_input = _in_order_of(steps[index], stages[index], self.columns)
            step_result = np.nan_to_num(stages[index + 1].values[0, order])
            causes = steps[index].driver.causes(step_input, pull[order], step_result)
            pull = np.empty(len(wanted))
            pull[order] = causes.pull
            by_guard += causes.guard
            by_limits += causes.limits
        return Causes(pull, by_guard, by_limits)


def _reconcilers_in(pipeline: Pipeline) -> list[Reconciler]:
    return [step for step in steps_of(pipeline) if isinstance(step, Reconciler)]


def _through(step: Any, batch: Batch, columns: Columns, *, residuals: bool) -> Array:
    """Pass rows in node order through one step, whatever order of columns it was fitted on."""
    if isinstance(step, Step):
        at, own = _in_order_of(step, batch, columns)
        result = np.empty(batch.values.shape)
        result[:, at] = step.driver.run_residuals(own) if residuals else step.driver.run(own)
        return result
    if (labels := getattr(step, "feature_names_in_", None)) is None:
        return np.array(step.transform(batch.values), dtype=np.float64)
    frame = pd.DataFrame(batch.values, columns=list(columns.names))[list(labels)]
    return np.asarray(step.transform(frame), dtype=np.float64)[
        :, frame.columns.get_indexer(columns.names)
    ]


def _in_order_of(step: Step, batch: Batch, columns: Columns) -> tuple[Array | slice, Batch]:
    """Return where a step's nodes are among the pipeline's, and the batch in that order."""
    step_columns = step.driver.columns
    if step_columns is columns or step_columns.fit_labels is None:
        return slice(None), batch
    at = pd.Index(columns.names).get_indexer(step_columns.names)
    options = {
        name: one[..., at] if one.shape[1:][-1:] == at.shape else one
        for name, one in batch.options.items()
    }
    return at, replace(batch, values=batch.values[:, at], options=options)

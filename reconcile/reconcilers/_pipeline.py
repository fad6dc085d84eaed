"""A pipeline that is itself a reconciler."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from reconcile._frames import Table, is_frame, match_labels, new_frame
from reconcile._steps import (
    Batch,
    Capabilities,
    Causes,
    Columns,
    History,
    Step,
    capabilities_of,
    joined,
    require_hierarchy,
    steps_of,
    transformed,
)
from reconcile._typing import OptionValue, TableLike
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array
from reconcile.reconcilers._limits import Limits
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver


class ReconcilerPipeline(Pipeline, Reconciler):
    """A scikit-learn `Pipeline` that is scored against the base forecasts, end to end.

    Each step learns from what the steps before it leave. It can stand wherever a reconciler can.
    Residuals and forecasts have shape (rows, nodes), and one row of forecasts may be (nodes,).

    Parameters
    ----------
    steps : list of (name, step) pairs
        At least one is a reconciler. The others may be a `BiasCorrector`, or any transformer that
        keeps the columns. They are fitted in place.
    transform_input, memory, verbose
        As in scikit-learn's `Pipeline`.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy of the last reconciler.
    named_steps : mapping
        The steps, by name.

    Examples
    --------
    Reconcile each series along time, and then sum up across series.

    >>> from reconcile import BottomUpReconciler, MinTReconciler
    >>> from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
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
        self._hierarchy_for(X)  # It raises if there is none.
        if "horizon" in params and not get_config()["enable_metadata_routing"]:
            # Without routing, scikit-learn wants each argument addressed to a step.
            horizon = params.pop("horizon")
            for name, step in self.steps:
                if step and has_fit_parameter(step, "horizon"):
                    params[f"{name}__horizon"] = horizon
        return super().fit(X, y, **params)

    def transform(self, X: TableLike, **params: OptionValue) -> Any:
        """Pass base forecasts through the steps. Each gets the keyword arguments that it takes."""
        return Reconciler.transform(self, X, **params)

    def _transform(self, X: TableLike, options: Mapping[str, OptionValue]) -> TableLike:
        columns = self._columns
        if is_frame(X) or columns.fit_labels is None:
            return transformed(self, X, options)
        # An array is in node order, so it needs the labels that the steps were fitted on.
        table = columns.read(X, "base")
        fit_order = match_labels(columns.names, columns.fit_labels, "base")
        frame = new_frame(table.values[:, fit_order], columns.fit_labels, "pandas")
        result = np.asarray(transformed(self, frame, options), dtype=np.float64)
        return self.driver.restore(table, result[:, np.argsort(fit_order)])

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
        return _reconcilers_in(self)[-1]._columns

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        if not _reconcilers_in(self):
            raise ValueError("A ReconcilerPipeline needs at least one reconciler among its steps.")
        return require_hierarchy(self.driver.given_hierarchy(), "Each reconciler in the pipeline")

    def _fit_history(self, history: History, columns: Columns) -> None:
        """Fit the steps in turn, inside a wrapper. A user's `fit` goes through scikit-learn's."""
        steps = steps_of(self)
        for step in steps:
            if isinstance(step, Step):
                step.driver.fit(history, columns)
            else:
                step.fit(history.X, history.y)
            if history.X is not None and step is not steps[-1]:
                batch = Batch.of(history.X, horizon=history.horizon)
                rows = _through(step, batch, columns, residuals=history.y is None)
                history = History(rows, history.y, history.horizon, period=history.period)

    def _run(self, batch: Batch, *, residuals: bool) -> Array:
        """Pass forecasts, or else residuals, through all the steps."""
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
        return PipelineDriver(self)


class PipelineDriver(ReconcilerDriver):
    """Answers for a pipeline by asking its steps. The pipeline itself keeps nothing of a fit."""

    step: ReconcilerPipeline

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
        *_, (last, batch) = self._inputs(batch)
        return last.driver.quantiles(batch, probabilities)

    def spreads(self, batch: Batch, result: Array) -> Iterator[UnreliableWarning]:
        for step, rows in self._inputs(batch):
            if isinstance(step, Reconciler):
                order, step_input = _in_order_of(step, rows, self.columns)
                yield from step.driver.spreads(step_input, result[:, order])

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Run the row forwards through the steps, and then carry `wanted` back through them."""
        steps = steps_of(self.step)
        if not all(isinstance(step, Step) for step in steps):
            return super().causes(batch, wanted, result)
        inputs = [rows for _, rows in self._inputs(batch)]
        results = [*(rows.values[0] for rows in inputs[1:]), result]

        pull = wanted
        by_guard = 0.0
        by_limits = 0.0
        for index in reversed(range(len(steps))):
            order, step_input = _in_order_of(steps[index], inputs[index], self.columns)
            step_result = np.nan_to_num(results[index][order])
            causes = steps[index].driver.causes(step_input, pull[order], step_result)
            pull = np.empty(len(wanted))
            pull[order] = causes.pull
            by_guard += causes.guard
            by_limits += causes.limits
        return Causes(pull, by_guard, by_limits)

    def _inputs(self, batch: Batch) -> Iterator[tuple[Any, Batch]]:
        """Yield each step, with the forecasts that the steps before it leave."""
        *earlier, last = steps_of(self.step)
        for step in earlier:
            yield step, batch
            batch = batch.holding(_through(step, batch, self.columns, residuals=False))
        yield last, batch


def _reconcilers_in(pipeline: Pipeline) -> list[Reconciler]:
    return [step for step in steps_of(pipeline) if isinstance(step, Reconciler)]


def _through(step: BaseEstimator, batch: Batch, columns: Columns, *, residuals: bool) -> Array:
    """Pass (rows, nodes) in node order through one step, whatever order it was fitted on."""
    if not isinstance(step, Step):
        return _through_other_library(step, batch.values, columns)
    order, step_input = _in_order_of(step, batch, columns)
    result = np.empty(batch.values.shape)
    if residuals:
        result[:, order] = step.driver.run_residuals(step_input)
    else:
        result[:, order] = step.driver.run(step_input)
    return result


def _through_other_library(step: BaseEstimator, rows: Array, columns: Columns) -> Array:
    """Call another library's `transform`, with a frame if that is what it was fitted on."""
    labels = getattr(step, "feature_names_in_", None)
    if labels is None:
        return np.array(step.transform(rows), dtype=np.float64)
    frame = pd.DataFrame(rows, columns=list(columns.names))[list(labels)]
    result = np.asarray(step.transform(frame), dtype=np.float64)
    return result[:, frame.columns.get_indexer(columns.names)]


def _in_order_of(step: Step, batch: Batch, columns: Columns) -> tuple[Array | slice, Batch]:
    """Return where a step's nodes are among the pipeline's, and the batch in that order.

    A step with no hierarchy, such as `BiasCorrector`, has the order of the frame given to `fit`.
    """
    step_columns = step.driver.columns
    if step_columns is columns or step_columns.fit_labels is None:
        return slice(None), batch
    order = pd.Index(columns.names).get_indexer(step_columns.names)
    options = dict(batch.options)
    for name, table in batch.options.items():
        is_by_node = table.ndim > 1 and table.shape[-1] == len(order)
        if is_by_node:
            options[name] = table[..., order]
    return order, replace(batch, values=batch.values[:, order], options=options)

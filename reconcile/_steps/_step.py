"""What every pipeline step shares: reading tables, and giving results the caller's form.

A step has two sides. Users call `fit` and `transform`, on tables, and subclasses fill in its hooks.
Wrappers and long tables hold arrays that are read already, and ask more of it than users do. They
go through `step.driver`::

    member.driver.fit(history, columns)
    rows = member.driver.run(batch)

A driver calls the step's public hooks, so a user's subclass keeps its behaviour inside a wrapper.
An estimator that answers in a way of its own has a subclass of the driver, in its own module.

The step holds all that was learnt, and makes a new driver at each access. So nothing refers back
to the step, which is cloned, copied, pickled and freed as if there were no drivers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self, overload

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, TransformerTags

from reconcile._frames import Table, is_dask, require_no_infinity
from reconcile._messages import listed, require_choice, warn
from reconcile._migration import Stored
from reconcile._steps._batch import HORIZON, Batch, read_dask, require_rows
from reconcile._steps._capabilities import Capabilities
from reconcile._steps._columns import Columns
from reconcile._steps._dates import on_dates_of
from reconcile._steps._history import History, read_history
from reconcile._typing import FrameT, OptionValue, TableLike
from reconcile.exceptions import UnreliableWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps

_Run = Callable[[Batch], Array]


class Causes(NamedTuple):
    """How a step arrived at one weighted sum of a row's results. A driver's `causes` makes it.

    That sum is pull @ input + guard + limits, plus anything that the step adds to every row.

    Attributes
    ----------
    pull : array of shape (nodes,)
        How far the sum moves for a unit change in each node of the step's input.
    guard : float
        How far the guard of `robust=True` moved it.
    limits : float
        How far non-negativity, bounds and fixed values moved it.
    """

    pull: Array
    guard: float = 0.0
    limits: float = 0.0


class Step(Stored, BaseEstimator, ABC):
    """Reads tables, and hands them to the hooks of a subclass as float arrays in node order.

    This is no `TransformerMixin`, whose `set_output` would rename columns by position.

    Attributes
    ----------
    n_features_in_ : int
        The number of nodes.
    feature_names_in_ : array of shape (nodes,)
        The labels of the frame given to `fit`, if it was given one.
    """

    _fitted_columns: Columns | None = None

    def fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Both have shape (rows, nodes), with the oldest row first. Residuals are actual minus
        forecast. Methods that need no data take neither.
        """
        columns = Columns(self._hierarchy_for(X))
        history = read_history(columns, X, y, lazy=self._reads_dask())
        return self._fit(history, columns)

    @overload
    def transform(self, X: FrameT, **options: OptionValue) -> FrameT: ...
    @overload
    def transform(self, X: TableLike, **options: OptionValue) -> Array: ...
    def transform(self, X: TableLike, **options: OptionValue) -> TableLike:
        """Return the adjusted forecasts, in the form of the base forecasts X.

        X has shape (rows, nodes), or (nodes,) for one row.
        """
        if is_dask(X):
            return self._lazily(X, "base", options)
        return self._transform(X, options)

    def transform_residuals(self, residuals: TableLike, **options: OptionValue) -> Any:
        """Return the residuals that the adjusted forecasts would have. Bounds play no part.

        The shape is (rows, nodes). A missing residual counts as zero, and stays missing.
        """
        if is_dask(residuals):
            return self._lazily(residuals, "residuals", options)
        driver = self.driver
        table = driver.columns.read(residuals, "residuals")
        batch = driver.read_batch(table.values, options, table.source)
        return driver.restore(table, driver.run_residuals(batch))

    def fit_transform(
        self, X: TableLike | None = None, y: TableLike | None = None, **options: OptionValue
    ) -> Any:
        """Fit, and return what the next step of a pipeline has to learn from.

        That is `transform(X)` with actuals y, and `transform_residuals(X)` without.
        """
        self.fit(X, y, **options)
        if X is None:
            return None
        if y is None:
            return self.transform_residuals(X, **options)
        return self.transform(X, **options)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make `transform` return "pandas" or "polars" frames, or follow its input ("default")."""
        require_choice("transform", transform, (None, "default", "pandas", "polars"))
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # The name that `clone` copies.
        return self

    def get_feature_names_out(self, input_features: Iterable[object] | None = None) -> Array:
        """Return the names of the output columns, which are those of the input."""
        columns = self._columns
        names = list(columns.fit_labels or columns.names)
        if input_features is None:
            return np.array(names, dtype=object)
        given = [str(name) for name in input_features]
        contradicts_fit = columns.fit_labels is not None and given != names
        if len(given) != len(names) or contradicts_fit:
            raise ValueError(
                "input_features should have length equal to the number of nodes, and match "
                f"any labels seen in fit: {listed(names)}."
            )
        return np.array(given, dtype=object)

    def capabilities(self) -> Capabilities:
        """Hook: say what this can do. It may depend on the parameters, and on the fit."""
        return Capabilities()

    def learn(self, history: History) -> None:
        """Hook: learn from the past, and keep the result in attributes. By default, nothing."""

    @abstractmethod
    def reconcile(self, batch: Batch) -> Array:
        """Hook: return new rows for `batch.values`, of the same shape (rows, nodes)."""

    @abstractmethod
    def reconcile_residuals(self, batch: Batch) -> Array:
        """Hook: return the residuals after this step, for residuals without NaN."""

    @property
    def driver(self) -> "StepDriver":
        """Internal. The object through which wrappers and tables drive this step, on arrays."""
        return StepDriver(self)

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted_columns is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags = TransformerTags()
        return tags

    @abstractmethod
    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        """Return the hierarchy to fit for, given the first argument of `fit`."""

    @property
    def _columns(self) -> Columns:
        """What reads tables into node order. It is there from the start of `learn`."""
        if self._fitted_columns is None:
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._fitted_columns

    def _reads_dask(self) -> bool:
        """Tell whether `fit` passes Dask arrays on to `learn`."""
        return self.capabilities().takes_dask

    def _fit(self, history: History, columns: Columns) -> Self:
        """Fit for a caller, who is due the checks of the data that a wrapper is not."""
        self._fit_history(history, columns)
        return self

    def _fit_history(self, history: History, columns: Columns) -> None:
        """Call `learn`, and set the attributes that every fitted step has."""
        self._fitted_columns = columns
        try:
            self.learn(history)
        except BaseException:
            # Half of a new fit beside half of an old one must not be usable.
            self._fitted_columns = None
            raise
        self._describe_features(columns)

    def _describe_features(self, columns: Columns) -> None:
        """Set scikit-learn's attributes of the input."""
        self.n_features_in_ = columns.hierarchy.n_nodes
        if columns.fit_labels is not None:
            self.feature_names_in_ = np.array(columns.fit_labels, dtype=object)
        else:
            with suppress(AttributeError):
                del self.feature_names_in_  # An earlier fit may have had labels.

    def _transform(self, X: TableLike, options: Mapping[str, OptionValue]) -> TableLike:
        """Do `transform`, for a table in memory."""
        driver = self.driver
        table = driver.columns.read(X, "base")
        batch = driver.read_batch(table.values, options, table.source)
        return driver.restore(table, self._forecasts(driver, batch))

    def _forecasts(self, driver: "StepDriver", batch: Batch) -> Array:
        """Return the (rows, nodes) results of a batch, with every warning that the user is due."""
        values = driver.run_and_warn(batch)
        self._warn_of_gaps(values)
        return values

    def _lazily(self, array: TableLike, what: str, options: Mapping[str, OptionValue]) -> Any:
        """Return the lazy result for a Dask array. `what` is "base", "residuals" or "draws"."""
        driver = self.driver
        run: Callable[[Batch], Array]
        if what == "residuals":
            run = driver.run_residuals
        else:
            run = partial(self._forecasts, driver)
        n_nodes = self._columns.hierarchy.n_nodes
        self._columns.warn_of_position(what)
        return lazily(run, partial(driver.read_batch, options=options), array, n_nodes, what)

    def _warn_of_gaps(self, values: Array) -> None:
        """Warn of the nodes that are NaN anywhere in results of shape (..., nodes)."""
        if not has_gaps(values):
            return
        is_missing = np.isnan(values).reshape(-1, values.shape[-1])
        nodes = np.flatnonzero(is_missing.any(axis=0))
        columns = self._columns
        message = (
            f"The other forecasts do not determine {columns.listed(nodes)}, which stay NaN in "
            "some rows."
        )
        warn(UnreliableWarning(message, kind="undetermined", subject=columns.subject(nodes)))


class StepDriver:
    """Fits and runs one `step` on arrays in node order. `Step.driver` makes it."""

    def __init__(self, step: Step) -> None:
        self.step = step

    @property
    def columns(self) -> Columns:
        """What reads tables into the fitted step's node order."""
        return self.step._columns

    def fit(self, history: History, columns: Columns) -> None:
        """Fit the step in place, on a history that `columns` has read already."""
        self.step._fit_history(history, columns)

    def read_batch(
        self, values: Array, options: Mapping[str, OptionValue], source: object = None
    ) -> Batch:
        """Read a call's keyword arguments, once for every step inside this one.

        `values` has shape (rows, nodes). `source` is the caller's table that it came from, whose
        dates the options are lined up with.
        """
        given = {name: value for name, value in options.items() if value is not None}
        if not given:
            return Batch.of(values)
        taken = {option.name: option for option in self.step.capabilities().options}
        unknown = sorted(given.keys() - taken.keys())
        if unknown:
            raise TypeError(f"This {type(self.step).__name__} does not take {listed(unknown)}.")

        n_rows = len(values)
        tables = {}
        for name, value in given.items():
            is_array_of_nodes = (
                isinstance(value, np.ndarray) and value.shape[-1:] == values.shape[-1:]
            )
            if is_array_of_nodes and name != HORIZON.name:
                self.columns.warn_of_position(name, beside=source)
            lined_up = on_dates_of(source, value, name)
            table = taken[name].read(lined_up, name, self.columns, n_rows)
            tables[name] = require_rows(table, n_rows, name)
        return Batch.of(values, **tables)

    def run(self, batch: Batch) -> Array:
        """Return what `transform` would, of shape (rows, nodes), for use inside a wrapper."""
        return self.step.reconcile(batch)

    def run_and_warn(self, batch: Batch) -> Array:
        """Like `run`, with the checks that are due before a result goes to the user."""
        result = self.run(batch)
        self.warn_of_wild_rows(batch, result)
        return result

    def warn_of_wild_rows(self, batch: Batch, result: Array) -> None:
        """Check the (rows, nodes) `result` of a batch. Only the outermost step is asked to."""

    def run_residuals(self, batch: Batch) -> Array:
        """Return what `transform_residuals` would. A NaN counts as zero, and stays NaN."""
        if not has_gaps(batch.values):
            return self.step.reconcile_residuals(batch)
        missing = np.isnan(batch.values)
        result = self.step.reconcile_residuals(batch.holding(np.where(missing, 0.0, batch.values)))
        result[missing] = np.nan
        return result

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Account for the weighted sum `wanted @ result`, in a batch of one row.

        `result` is that row after the step. Both it and `wanted` have shape (nodes,). A step
        that only adds a constant to each node needs no account of its own.
        """
        return Causes(wanted)

    def restore(self, table: Table, values: Array) -> Any:
        """Give a result the form of the caller's `table`, or the one that `set_output` asks for."""
        # The attribute has no default, since scikit-learn tests for its presence.
        asked_for = getattr(self.step, "_sklearn_output_config", {})
        kind = asked_for.get("transform") or get_config()["transform_output"]
        if kind != "default" and table.labels is None:
            table = replace(table, labels=list(self.columns.names))
        return table.restore(values, kind)


def lazily(
    run: _Run, batch_of: Callable[[Array], Batch], array: TableLike, n_nodes: int, what: str
) -> Any:
    """Return a Dask array of the same shape, which calls `run` on each block when it is computed.

    Parameters
    ----------
    run : function of a Batch
        Returns its result, of shape (rows, nodes).
    batch_of : function of an array
        Reads the call's options for that array's rows.
    array : Dask array
        Of shape (nodes,) or (rows, nodes); for draws, (draws, nodes) or (draws, rows, nodes).
    n_nodes : int
    what : {"base", "residuals", "draws"}
    """
    import dask

    if what == "draws":
        given = read_dask(array, n_nodes, what, ndims=(2, 3))
    else:
        given = read_dask(array, n_nodes, what, ndims=(1, 2))

    # Every shape is handled as (draws, rows, nodes).
    add_axes: tuple[slice | None, ...]
    drop_axes: tuple[slice | int, ...]
    if what == "draws" and given.ndim == 2:
        add_axes = (slice(None), None)
        drop_axes = (slice(None), 0)
    else:
        add_axes = (None,) * (3 - given.ndim)
        drop_axes = (0,) * (3 - given.ndim)
    draws = given[add_axes]
    if len(draws.chunks[2]) > 1:
        draws = draws.rechunk(("auto", "auto", -1))  # Each block needs all the nodes.

    # This batch holds only the options. Each block puts in its own values.
    batch = batch_of(np.empty((draws.shape[1], 0)))
    shared = dask.delayed((run, batch), traverse=False)  # One copy for all blocks.
    result = draws.map_blocks(_run_block, shared, what, dtype=np.float64, meta=np.empty((0, 0, 0)))
    return result[drop_axes]


def _run_block(
    block: Array, shared: tuple[_Run, Batch], what: str, block_info: dict[int, Any] | None = None
) -> Array:
    """Reconcile one (draws, rows, nodes) block. Dask says in `block_info` where it lies."""
    if not block.size:
        return block
    assert block_info is not None
    require_no_infinity(block, what)
    run, batch = shared
    n_draws, _, n_nodes = block.shape
    first_row, end_row = block_info[0]["array-location"][1]
    row = np.tile(np.arange(first_row, end_row), n_draws)
    result = run(replace(batch, values=block.reshape(-1, n_nodes), row=row))
    return result.reshape(block.shape)

"""What every pipeline step shares: reading tables, and giving results the caller's form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self, overload

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import TransformerTags

from reconcile._frames import Table, is_dask
from reconcile._messages import listed, require_choice, warn
from reconcile._migration import Stored
from reconcile._steps._capabilities import Capabilities
from reconcile._steps._causes import Causes
from reconcile._steps._lazy import lazily
from reconcile._typing import FrameT, OptionValue, TableLike
from reconcile._validation import (
    HORIZON,
    Batch,
    Columns,
    History,
    on_dates_of,
    read_history,
    require_rows,
)
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps


class Step(Stored, BaseEstimator, ABC):
    """Reads tables, and hands them to the hooks of a subclass as float arrays in node order.

    This is no `TransformerMixin`, whose `set_output` would rename columns by position.
    """

    _columns: Columns

    def fit(self, X: TableLike | None = None, y: TableLike | None = None) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Residuals are actual minus forecast; rows are oldest first. Methods that need no data
        take neither.
        """
        columns = Columns(self._hierarchy_for(X))
        return self._fit(read_history(columns, X, y, lazy=self.capabilities().takes_dask), columns)

    @overload
    def transform(self, X: FrameT, **options: OptionValue) -> FrameT: ...
    @overload
    def transform(self, X: TableLike, **options: OptionValue) -> Array: ...
    def transform(self, X: TableLike, **options: OptionValue) -> TableLike:
        """Return the adjusted forecasts, in the form of the base forecasts X. 1-D is one row."""
        return self._lazily(X, "base", options) if is_dask(X) else self._transform(X, options)

    def transform_residuals(self, residuals: TableLike, **options: OptionValue) -> Any:
        """Return the residuals that the adjusted forecasts would have. Bounds play no part.

        A missing residual counts as zero, and stays missing.
        """
        if is_dask(residuals):
            return self._lazily(residuals, "residuals", options)
        table = self.columns_.read(residuals, "residuals")
        return self.restore(
            table, self.run_residuals(self.batch(table.values, options, table.source))
        )

    def fit_transform(
        self, X: TableLike | None = None, y: TableLike | None = None, **options: OptionValue
    ) -> Any:
        """Fit, and return what the next step of a pipeline has to learn from.

        That is `transform(X)` with actuals y, and `transform_residuals(X)` without.
        """
        self.fit(X, y, **options)
        if X is None:
            return None
        return self.transform_residuals(X, **options) if y is None else self.transform(X, **options)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Make `transform` return "pandas" or "polars" frames, or follow its input ("default")."""
        require_choice("transform", transform, (None, "default", "pandas", "polars"))
        if transform is not None:
            self._sklearn_output_config = {"transform": transform}  # The name that `clone` copies.
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Return the names of the output columns, which are those of the input."""
        columns = self.columns_
        names = list(columns.fit_labels or columns.names)
        if input_features is not None:
            given = [str(name) for name in input_features]
            if len(given) != len(names) or (columns.fit_labels and given != names):
                raise ValueError(
                    "input_features should have length equal to the number of nodes, and match "
                    f"any labels seen in fit: {listed(names)}."
                )
            names = given
        return np.array(names, dtype=object)

    def capabilities(self) -> Capabilities:
        """Hook: say what this can do. It may depend on the parameters, and on the fit."""
        return Capabilities()

    def learn(self, history: History) -> None:
        """Hook: learn from the past, and keep the result in attributes. By default, nothing."""

    @abstractmethod
    def reconcile(self, batch: Batch) -> Array:
        """Hook: return new rows for `batch.values`."""

    @abstractmethod
    def reconcile_residuals(self, batch: Batch) -> Array:
        """Hook: return the residuals after this step, for residuals without NaN."""

    @property
    def columns_(self) -> Columns:
        """Internal. What reads tables into node order."""
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._columns

    def fit_history(self, history: History, columns: Columns) -> Self:
        """Internal. What a wrapper calls in place of `fit`."""
        self._columns = columns
        try:
            self.learn(history)
        except BaseException:
            del self._columns  # Half of a new fit beside half of an old one must not be usable.
            raise
        self.n_features_in_ = columns.hierarchy.n_nodes
        self.__dict__.pop("feature_names_in_", None)
        if columns.fit_labels is not None:
            self.feature_names_in_ = np.array(columns.fit_labels, dtype=object)
        return self

    def batch(self, values: Array, options: Mapping[str, OptionValue], X: object = None) -> Batch:
        """Internal. Read a call's keyword arguments, once for every step inside this one."""
        given: dict[str, Any] = {
            name: value for name, value in options.items() if value is not None
        }
        taken = {one.name: one for one in self.capabilities().options} if given else {}
        if unknown := sorted(given.keys() - taken.keys()):
            raise TypeError(f"This {type(self).__name__} does not take {listed(unknown)}.")
        for name, value in given.items():
            if (
                isinstance(value, np.ndarray)
                and value.shape[-1:] == values.shape[-1:]
                and name != HORIZON.name
            ):
                self.columns_.warn_of_position(name, beside=X)
            table = taken[name].read(on_dates_of(X, value, name), name, self.columns_, len(values))
            given[name] = require_rows(table, len(values), name)
        return Batch.of(values, **given)

    def run(self, batch: Batch) -> Array:
        """Internal. What a wrapper calls in place of `transform`."""
        return self.reconcile(batch)

    def checked(self, batch: Batch) -> Array:
        """Internal. `run`, for a result that goes to the user."""
        return self.run(batch)

    def run_residuals(self, batch: Batch) -> Array:
        """Internal. What a wrapper calls in place of `transform_residuals`."""
        if not has_gaps(batch.values):
            return self.reconcile_residuals(batch)
        missing = np.isnan(batch.values)
        result = self.reconcile_residuals(batch.holding(np.where(missing, 0.0, batch.values)))
        result[missing] = np.nan
        return result

    @abstractmethod
    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Internal. Account for `wanted @ result`, the result of the batch's one row."""

    def restore(self, table: Table, values: Array) -> Any:
        """Internal. Give a result the form of the caller's table, or the one asked for."""
        config = vars(self).get("_sklearn_output_config")
        kind = config["transform"] if config else get_config()["transform_output"]
        if kind != "default" and table.labels is None:
            table = replace(table, labels=list(self._columns.names))
        return table.restore(values, kind)

    def __sklearn_is_fitted__(self) -> bool:
        return "_columns" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags = TransformerTags()
        return tags

    @abstractmethod
    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy: ...

    def _fit(self, history: History, columns: Columns) -> Self:
        """Fit for a caller, rather than for a wrapper."""
        return self.fit_history(history, columns)

    def _transform(self, X: TableLike, options: Mapping[str, OptionValue]) -> TableLike:
        table = self.columns_.read(X, "base")
        return self.restore(table, self._forecasts(self.batch(table.values, options, table.source)))

    def _forecasts(self, batch: Batch) -> Array:
        values = self.checked(batch)
        self._warn_of_gaps(values)
        return values

    def _lazily(self, array: TableLike, what: str, options: Mapping[str, OptionValue]) -> Any:
        run = self.run_residuals if what == "residuals" else self._forecasts
        n_nodes = self.columns_.hierarchy.n_nodes
        self.columns_.warn_of_position(what)
        return lazily(run, partial(self.batch, options=options), array, n_nodes, what)

    def _warn_of_gaps(self, values: Array) -> None:
        if has_gaps(values):
            nodes = np.flatnonzero(np.isnan(values).reshape(-1, values.shape[-1]).any(axis=0))
            warn(
                f"The other forecasts do not determine {self.columns_.listed(nodes)}, which stay "
                "NaN in some rows."
            )

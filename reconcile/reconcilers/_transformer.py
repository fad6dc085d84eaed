"""What every pipeline step shares: reading tables, and giving results the caller's form."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import TransformerTags

from reconcile._frames import Table, is_dask
from reconcile._messages import listed, require_choice, warn
from reconcile._validation import Batch, Columns, History, read_history
from reconcile.hierarchy import Hierarchy
from reconcile.linalg._arrays import Array
from reconcile.linalg._solver import has_gaps
from reconcile.reconcilers._lazy import lazily


class NodeTransformer(BaseEstimator, ABC):
    """Subclasses work on float arrays in node order, in `_learn`, `_reconcile` and `_on_residuals`.

    This is no `TransformerMixin`, whose `set_output` would rename columns by position.
    """

    _columns: Columns
    _takes_dask = False

    def fit(self, X: Any = None, y: Any = None) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Residuals are actual minus forecast; rows are oldest first. Methods that need no data
        take neither.
        """
        columns = Columns(self._hierarchy_for(X))
        return self._fit_checked(read_history(columns, X, y, lazy=self._takes_dask), columns)

    def transform(self, X: Any, **options: Any) -> Any:
        """Return the adjusted forecasts, in the form of the base forecasts X. 1-D is one row."""
        if is_dask(X):
            return lazily(self, X, "base", options)
        table = self._fitted_columns().read(X, "base")
        values = self._reconcile(self._batch(table.values, options))
        self._warn_of_gaps(values)
        return self._restore(table, values)

    def transform_residuals(self, residuals: Any, **options: Any) -> Any:
        """Return the residuals that the adjusted forecasts would have. Bounds play no part.

        A missing residual counts as zero, and stays missing.
        """
        if is_dask(residuals):
            return lazily(self, residuals, "residuals", options)
        table = self._fitted_columns().read(residuals, "residuals")
        return self._restore(table, self._residuals_of(self._batch(table.values, options)))

    def fit_transform(self, X: Any = None, y: Any = None, **options: Any) -> Any:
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
        columns = self._fitted_columns()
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

    def __sklearn_is_fitted__(self) -> bool:
        return "_columns" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags = TransformerTags()
        return tags

    @abstractmethod
    def _hierarchy_for(self, X: Any) -> Hierarchy: ...

    @abstractmethod
    def _learn(self, history: History) -> None: ...

    @abstractmethod
    def _reconcile(self, batch: Batch) -> Array:
        """Return new rows. The batch may hold NaN, and must not be written to."""

    @abstractmethod
    def _on_residuals(self, batch: Batch) -> Array:
        """Return the residuals after this step, for residuals without NaN."""

    def _options(self) -> set[str]:
        """Return the keyword arguments that `transform` takes."""
        return set()

    def _fit_checked(self, history: History, columns: Columns) -> Self:
        self._columns = columns
        try:
            self._learn(history)
        except BaseException:
            del self._columns  # Half of a new fit beside half of an old one must not be usable.
            raise
        self.n_features_in_ = columns.hierarchy.n_nodes
        self.__dict__.pop("feature_names_in_", None)
        if columns.fit_labels is not None:
            self.feature_names_in_ = np.array(columns.fit_labels, dtype=object)
        return self

    def _fitted_columns(self) -> Columns:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._columns

    def _batch(self, values: Array, options: dict[str, Any]) -> Batch:
        given = {name: value for name, value in options.items() if value is not None}
        if given and (unknown := sorted(given.keys() - self._options())):
            raise TypeError(f"This {type(self).__name__} does not take {listed(unknown)}.")
        return Batch.of(values, **given)

    def _residuals_of(self, batch: Batch) -> Array:
        if not has_gaps(batch.values):
            return self._on_residuals(batch)
        missing = np.isnan(batch.values)
        result = self._on_residuals(batch.holding(np.where(missing, 0.0, batch.values)))
        result[missing] = np.nan
        return result

    def _warn_of_gaps(self, values: Array) -> None:
        if has_gaps(values):
            nodes = np.flatnonzero(np.isnan(values).reshape(-1, values.shape[-1]).any(axis=0))
            warn(
                f"The other forecasts do not determine {self._columns.listed(nodes)}, which stay "
                "NaN in some rows."
            )

    def _restore(self, table: Table, values: Array) -> Any:
        config = getattr(self, "_sklearn_output_config", None)
        kind = config["transform"] if config else get_config()["transform_output"]
        if kind != "default" and table.labels is None:
            table = replace(table, labels=list(self._columns.names))
        return table.restore(values, kind)

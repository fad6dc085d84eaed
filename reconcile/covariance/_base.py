"""The base class of the covariance estimators."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._frames import is_dask, read_table
from reconcile._typing import TableLike
from reconcile._validation import Columns, History, read_history, require_hierarchy
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array, StructuredMatrix


class CovarianceEstimator(BaseEstimator, ABC):
    """Learns the covariance of base forecast errors. Subclasses implement `estimate`.

    Attributes
    ----------
    operator_ : StructuredMatrix
        The covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        Its dense form, built each time it is asked for.
    feature_names_in_ : array of str
        The labels of its rows, if `fit` was given a frame.
    needs_residuals, has_units, takes_dask, pools_slots : bool
        What a subclass says of itself. A matrix without the data's units cannot size an interval.
        One that gives a series one variance for all slots of an order is rescaled by one factor.
    """

    needs_residuals = True
    has_units = True
    takes_dask = False
    pools_slots = False

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        hierarchy: Hierarchy | None = None,
    ) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Without a hierarchy, each column is a series of its own.
        """
        if hierarchy is None:
            hierarchy = unconstrained(self._size_without_hierarchy(X))
        columns = Columns(require_hierarchy(hierarchy, type(self).__name__))
        self.fit_history(read_history(columns, X, y, lazy=True), columns)
        self.__dict__.pop("feature_names_in_", None)
        if columns.fit_labels is not None:
            self.feature_names_in_ = np.array(columns.names, dtype=object)
        return self

    @abstractmethod
    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        """Return the covariance of read-only float64 residuals of shape (rows, nodes).

        Missing residuals are NaN.
        """

    def _size_without_hierarchy(self, X: TableLike | None) -> int:
        if X is None:
            raise ValueError(f"{type(self).__name__}.fit needs residuals or hierarchy=.")
        size = np.shape(X)[-1] if is_dask(X) else read_table(X, "residuals").values.shape[1]
        if not size:
            raise ValueError("residuals has no columns. Pass one for each node.")
        return size

    def fit_history(self, history: History, columns: Columns) -> Self:
        """Internal. Fit on data that is checked already."""
        n_nodes, name = columns.hierarchy.n_nodes, type(self).__name__
        residuals = history.required_residuals(name) if self.needs_residuals else None
        if is_dask(residuals) and not self.takes_dask:
            raise TypeError(
                f"{self!r} cannot learn from a Dask array. Use 'wlsv', 'wls', or 'shr' without "
                "along=; or call .compute() first."
            )
        with np.errstate(over="ignore"):
            operator = self._estimate_for(residuals, columns)
        if not isinstance(operator, StructuredMatrix) or operator.shape[0] != n_nodes:
            raise TypeError(
                f"{name}.estimate must return a matrix from reconcile.linalg with {n_nodes} rows, "
                "such as DenseMatrix(array)."
            )
        variances = operator.diagonal()
        if not (variances.min() >= 0 and variances.max() < np.inf):
            wrong = np.flatnonzero(~((variances >= 0) & (variances < np.inf)))
            raise ValueError(
                f"{name} gave a negative, infinite or NaN variance for {columns.listed(wrong)}. "
                "Check these residuals; rescale them if they are beyond 1e150."
            )
        self.operator_, self.n_features_in_ = operator, n_nodes
        return self

    def _estimate_for(self, residuals: Array | None, columns: Columns) -> StructuredMatrix:
        hierarchy = columns.hierarchy
        rows = (
            np.empty((0, hierarchy.n_nodes))
            if residuals is None
            else _without_empty_rows(residuals)
        )
        return self.estimate(rows, hierarchy)

    def for_each_series(self) -> CovarianceEstimator | None:
        """Internal. Return an estimator that fits this one to all series in a batch, if any."""
        return None

    if not TYPE_CHECKING:
        # Not a property: scikit-learn evaluates those just to display an estimator.
        def __getattr__(self, name: str) -> Any:
            if name == "covariance_" and "operator_" in vars(self):
                return self.operator_.to_dense()
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _without_empty_rows(residuals: Array) -> Array:
    """A row that every node lacks, such as a model's first, would only dilute the correlations."""
    if is_dask(residuals):
        if not np.isnan(np.asarray(residuals[:, 0])).any():
            return residuals
        has_any = np.asarray((~np.isnan(residuals)).any(axis=1))
        return residuals if has_any.all() or not has_any.any() else residuals[has_any]
    empty = [
        row for row in np.flatnonzero(np.isnan(residuals[:, 0])) if np.isnan(residuals[row]).all()
    ]
    return np.delete(residuals, empty, axis=0) if 0 < len(empty) < len(residuals) else residuals


def fit_covariance(
    estimator: CovarianceEstimator, history: History, columns: Columns
) -> CovarianceEstimator:
    """Fit on data that is checked already, unless a subclass has its own `fit`."""
    if type(estimator).fit is CovarianceEstimator.fit:
        return estimator.fit_history(history, columns)
    estimator.fit(history.residuals, hierarchy=columns.hierarchy)
    return estimator

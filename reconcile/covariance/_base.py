"""The base class of the covariance estimators, and the steps that every fit takes."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._frames import is_dask, read_table
from reconcile._steps import Columns, History, read_history, require_hierarchy
from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array, StructuredMatrix


class CovarianceEstimator(BaseEstimator, ABC):
    """The base class of estimators that learn the covariance of the base forecasts' errors.

    `fit` takes past errors, or residuals, of shape (rows, nodes). A reconciler uses the covariance
    to decide which forecasts move most: those with large errors.

    A subclass implements `estimate`. It describes itself by the flags below, from `needs_residuals`
    on, which it sets as class attributes or as properties.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The fitted covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        Its dense form, built each time it is asked for.
    feature_names_in_ : array of shape (nodes,)
        The labels of the covariance's rows, if `fit` was given a frame.
    n_features_in_ : int
        The number of nodes.
    needs_residuals : bool, default True
        Whether it learns from past errors.
    has_units : bool, default True
        Whether the matrix is in the units of the data. If not, it cannot size an interval.
    takes_dask : bool, default False
        Whether `estimate` accepts residuals that are a Dask array.
    pools_slots : bool, default False
        Whether all slots of a series at one temporal order get the same variance. They are then
        rescaled by one factor.
    needs_cycles : bool, default False
        Whether it refers to the slots of a cycle that repeats, such as the quarters of a year.
        It is then refused on a calendar, where no cycle repeats.
    grows_with_period : bool, default False
        For one that needs no residuals: whether, on a calendar, a period's variance is in
        proportion to its length. If not, all periods of a series get the same variance.
    follows_forecasts : bool, default False
        Whether each row's variances are its absolute base forecasts, in place of `operator_`.
        Only `MinTReconciler` takes such a covariance.

    Examples
    --------
    This estimator takes each node's median squared error, which ignores one wild row.

    >>> from reconcile.linalg import DiagonalMatrix
    >>> class MedianCovariance(CovarianceEstimator):
    ...     def estimate(self, residuals, hierarchy):
    ...         return DiagonalMatrix(np.nanmedian(residuals**2, axis=0))
    >>> MedianCovariance().fit([[2, 1], [-2, 1], [90, -1]]).covariance_
    array([[4., 0.],
           [0., 1.]])
    """

    needs_residuals = True
    has_units = True
    takes_dask = False
    pools_slots = False
    needs_cycles = False
    grows_with_period = False
    follows_forecasts = False

    operator_: StructuredMatrix
    n_features_in_: int
    feature_names_in_: Array

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        hierarchy: Hierarchy | None = None,
    ) -> Self:
        """Learn from residuals X, or from past base forecasts X and actuals y.

        Both have shape (rows, nodes). Without a hierarchy, each column is a series of its own.
        """
        if hierarchy is None:
            hierarchy = unconstrained(self._size_without_hierarchy(X))
        columns = Columns(require_hierarchy(hierarchy, type(self).__name__))
        self._learn(read_history(columns, X, y, lazy=True), columns)
        if columns.fit_labels is not None:
            self.feature_names_in_ = np.array(columns.names, dtype=object)
        else:
            with suppress(AttributeError):
                del self.feature_names_in_  # Left by an earlier fit to a frame.
        return self

    @abstractmethod
    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        """Return the covariance of read-only float64 residuals of shape (rows, nodes).

        Missing residuals are NaN.
        """

    def _fit_history(self, history: History, columns: Columns) -> Self:
        """Fit on data that is read and checked already, unless a subclass has its own `fit`."""
        if type(self).fit is CovarianceEstimator.fit:
            self._learn(history, columns)
        else:
            self.fit(history.residuals, hierarchy=columns.hierarchy)
        return self

    def _learn(self, history: History, columns: Columns) -> None:
        """Estimate the matrix, and store it."""
        residuals = None
        if self.needs_residuals:
            residuals = history.required_residuals(type(self).__name__)
        if is_dask(residuals) and not self.takes_dask:
            raise TypeError(
                f"{self!r} cannot learn from a Dask array. Use 'wlsv', 'wls', or 'shr' without "
                "along=; or call .compute() first."
            )
        with np.errstate(over="ignore"):  # `_store` reports an overflow, and names the nodes.
            matrix = self._estimate_for(residuals, columns)
        self._store(matrix, columns)

    def _estimate_for(self, residuals: Array | None, columns: Columns) -> StructuredMatrix:
        """Call `estimate` on (rows, nodes) residuals, or on no rows if there are none."""
        hierarchy = columns.hierarchy
        if residuals is None:
            return self.estimate(np.empty((0, hierarchy.n_nodes)), hierarchy)
        return self.estimate(without_empty_rows(residuals), hierarchy)

    def _store(self, matrix: StructuredMatrix, columns: Columns) -> None:
        """Check a matrix, and set the fitted attributes."""
        _require_valid_estimate(matrix, type(self).__name__, columns)
        self.operator_ = matrix
        self.n_features_in_ = columns.hierarchy.n_nodes

    def _size_without_hierarchy(self, X: TableLike | None) -> int:
        """Return the number of nodes, where only the data can tell it."""
        if X is None:
            raise ValueError(f"{type(self).__name__}.fit needs residuals or hierarchy=.")
        if not is_dask(X):
            X = read_table(X, "residuals").values
        n_nodes = np.shape(X)[-1]
        if not n_nodes:
            raise ValueError("residuals has no columns. Pass one for each node.")
        return n_nodes

    if not TYPE_CHECKING:
        # `covariance_` is not a property: scikit-learn evaluates those just to display an
        # estimator, and the dense matrix may not fit in memory.
        def __getattr__(self, name: str) -> Array:
            if name == "covariance_":
                with suppress(AttributeError):  # There is no `operator_` before `fit`.
                    return self.operator_.to_dense()
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _require_valid_estimate(matrix: object, estimator_name: str, columns: Columns) -> None:
    """Raise unless `matrix` is a structured matrix with a usable variance for each node."""
    n_nodes = columns.hierarchy.n_nodes
    if not isinstance(matrix, StructuredMatrix) or matrix.shape[0] != n_nodes:
        raise TypeError(
            f"{estimator_name}.estimate must return a matrix from reconcile.linalg with "
            f"{n_nodes} rows, such as DenseMatrix(array)."
        )
    variances = matrix.diagonal()
    if variances.min() >= 0 and variances.max() < np.inf:
        return
    is_usable = (variances >= 0) & (variances < np.inf)
    nodes = columns.listed(np.flatnonzero(~is_usable))
    raise ValueError(
        f"{estimator_name} gave a negative, infinite or NaN variance for {nodes}. "
        "Check these residuals; rescale them if they are beyond 1e150."
    )


def without_empty_rows(residuals: Array) -> Array:
    """Drop the rows of (rows, nodes) residuals that are all NaN, unless that leaves none.

    Such a row, as a model's first often is, would only dilute the correlations.
    """
    # Only a row that lacks the first node can be empty, so most tables are not read in full.
    candidates = np.flatnonzero(np.isnan(np.asarray(residuals[:, 0])))
    if not len(candidates):
        return residuals
    if is_dask(residuals):
        has_values = np.asarray((~np.isnan(residuals)).any(axis=1))
        if has_values.all() or not has_values.any():
            return residuals
        return residuals[has_values]
    empty_rows = [row for row in candidates if np.isnan(residuals[row]).all()]
    if len(empty_rows) in (0, len(residuals)):
        return residuals
    return np.delete(residuals, empty_rows, axis=0)

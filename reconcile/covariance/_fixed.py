"""Covariances that come from outside: a given matrix, or another library's estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone

from reconcile._frames import label_texts, match_labels, read_numbers, read_table
from reconcile._steps import Columns
from reconcile._typing import CovarianceLike, MatrixLike, Shaped, TableLike
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._moments import borrowed, node_moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    DenseMatrix,
    DiagonalMatrix,
    Sparse,
    SparseMatrix,
    StructuredMatrix,
    correlation_ldl,
    reciprocal,
    require_memory,
    sparse_diagonal,
)

# How far the correlations may be from symmetric, and their eigenvalues below zero. This allows for
# a matrix that was stored as float32, which keeps about seven digits.
_ROUNDING = 1e-6
_WHAT = "The covariance"  # How errors refer to it.


class FixedCovariance(CovarianceEstimator):
    """A covariance that you supply. Needs no residuals.

    Parameters
    ----------
    matrix : array of shape (nodes,) or (nodes, nodes), sparse matrix or StructuredMatrix
        The variance of each node's errors, or their whole covariance, which must be symmetric and
        positive semi-definite. A pandas series or a frame is matched to the nodes by label.

    Attributes
    ----------
    operator_ : StructuredMatrix of shape (nodes, nodes)
        The covariance, in node order.
    covariance_ : array of shape (nodes, nodes)
        The same covariance as a dense array.

    Examples
    --------
    The total's errors have four times the variance of each part's, so it moves four times as far.

    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> MinTReconciler(total, FixedCovariance([4, 1, 1])).fit().transform([12, 4, 5])
    array([10. ,  4.5,  5.5])
    """

    needs_residuals = False
    needs_cycles = True

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return _read_covariance(self.matrix, Columns(hierarchy))

    def _estimate_for(self, residuals: Array | None, columns: Columns) -> StructuredMatrix:
        """Nodes without names take the labels of the frame given to `fit`, which `columns` has."""
        return _read_covariance(self.matrix, columns)

    def _size_without_hierarchy(self, X: TableLike | None) -> int:
        if X is None:
            return size_of(self.matrix)
        return super()._size_without_hierarchy(X)


class OutsideCovariance(CovarianceEstimator):
    """Adapts an estimator from another library. `make_covariance` wraps such estimators in it.

    Parameters
    ----------
    estimator : any estimator whose `fit` sets `covariance_`
        It is given zeros in place of missing residuals.

    Attributes
    ----------
    estimator_ : estimator
        A fitted copy of it.
    """

    def __init__(self, estimator: BaseEstimator) -> None:
        self.estimator = estimator

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        name = type(self.estimator).__name__
        require_memory(
            3 * hierarchy.n_nodes**2,
            f"{name} on {hierarchy.n_nodes:,} nodes",
            "Use 'shr', which needs no dense matrix.",
        )
        is_missing = np.isnan(residuals)
        self.estimator_ = clone(self.estimator, safe=False)
        self.estimator_.fit(np.where(is_missing, 0.0, residuals))
        estimate = getattr(self.estimator_, "covariance_", None)
        if estimate is None:
            raise TypeError(f"{name} is no covariance estimator: fit does not set covariance_.")
        values = read_numbers(estimate, f"{name}.covariance_")
        matrix = _read_covariance(values, Columns(hierarchy))
        if not is_missing.any():
            return matrix

        # Zeros in the gaps understate a variance, so each gets back what its own rows show.
        centre = not getattr(self.estimator, "assume_centered", True)
        variances = borrowed(node_moments(residuals, centre).variances, hierarchy)
        shortfall = np.maximum(variances - matrix.diagonal(), 0.0)
        has_gaps = is_missing.any(axis=0)
        return matrix.plus_diagonal(shortfall * has_gaps)


def size_of(matrix: CovarianceLike) -> int:
    """Return the number of nodes that a vector or matrix is for, and 0 for a scalar."""
    return int(max(np.shape(matrix), default=0))


def fitted_matrix(covariance: CovarianceLike, columns: Columns) -> StructuredMatrix:
    """Return the matrix of any fitted estimator, or a given one, in node order."""
    is_estimator = isinstance(covariance, str) or hasattr(covariance, "fit")
    if not is_estimator:
        return _read_covariance(covariance, columns)

    # Ours have `covariance_` too, but that would make the matrix dense.
    attribute = "operator_" if isinstance(covariance, CovarianceEstimator) else "covariance_"
    matrix = getattr(covariance, attribute, None)
    if matrix is None:
        raise ValueError(
            "covariance must be fitted, as in "
            "make_covariance('shr').fit(residuals, hierarchy=hierarchy)."
        )

    labels = list(getattr(covariance, "feature_names_in_", []))
    if labels and columns.has_names and labels != list(columns.names):
        # It was fitted to columns in another order. As a frame, it is matched by label.
        if isinstance(matrix, StructuredMatrix):
            matrix = matrix.to_dense()
        matrix = pd.DataFrame(matrix, index=labels, columns=labels)
    return _read_covariance(matrix, columns)


class LearntCovariance(CovarianceEstimator):
    """A matrix that was learnt already, and is shared rather than copied.

    On a calendar, covariances are learnt by grain. Each window of forecasts puts its matrix
    together from those, and hands it to a reconciler in this form. Unlike with `FixedCovariance`,
    `fit` checks nothing and `clone` copies nothing.

    Parameters
    ----------
    matrix : StructuredMatrix of shape (nodes, nodes)
    has_units : bool
        True if the matrix came from residuals, and False if it came from the structure alone.
    """

    def __init__(self, matrix: StructuredMatrix, has_units: bool) -> None:
        self.matrix = matrix
        self.has_units = has_units
        # The flags describe how the matrix was learnt: from residuals, pooled within each grain.
        self.needs_residuals = has_units
        self.pools_slots = has_units

    def fit(
        self,
        X: TableLike | None = None,
        y: TableLike | None = None,
        *,
        hierarchy: Hierarchy | None = None,
    ) -> Self:
        """Take the matrix as it is. All arguments are ignored."""
        self.operator_ = self.matrix
        return self

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        return self.matrix

    def __sklearn_clone__(self) -> Self:
        return self


def _read_covariance(given: MatrixLike | Shaped, columns: Columns) -> StructuredMatrix:
    """Return (nodes,) variances or a (nodes, nodes) matrix as a structured matrix in node order.

    A series or a frame is matched by label. Of a `StructuredMatrix`, only the shape is checked.
    """
    n_nodes = columns.hierarchy.n_nodes
    if isinstance(given, StructuredMatrix):
        _require_shape(given.shape, n_nodes)
        return given
    matrix: Array | Sparse = given
    if not sparse.issparse(matrix):
        matrix = _in_node_order(matrix, columns)
    _require_shape(matrix.shape, n_nodes)
    if matrix.ndim == 1:
        return DiagonalMatrix(matrix.copy())
    return _checked_matrix(matrix)


def _require_shape(shape: tuple[int, ...], n_nodes: int) -> None:
    if shape not in ((n_nodes,), (n_nodes, n_nodes)):
        raise ValueError(
            f"The covariance has shape {shape} but the hierarchy has {n_nodes} nodes. "
            "Pass a variance for each node, or a square matrix."
        )


def _in_node_order(matrix: TableLike, columns: Columns) -> Array:
    """Return a dense vector or matrix as an array, sorted by its labels if it has any."""
    table = read_table(matrix, _WHAT)
    is_numbered = isinstance(matrix, pd.DataFrame) and isinstance(matrix.columns, pd.RangeIndex)
    if table.labels is None or is_numbered:
        if table.is_flat:
            return table.values[0]
        return table.values

    table = columns.match(matrix, _WHAT)
    n_rows, n_columns = table.values.shape
    if table.is_flat or (n_rows == 1 and n_columns > 1):
        return table.values[0]  # A series, or a frame of one row, holds variances.
    if n_rows != n_columns:
        return table.values  # The caller reports the shape.

    # The columns are in node order. The rows follow them, by their own labels if they have any.
    assert table.labels is not None
    row_order = table.positions
    if row_order is None:
        row_order = np.arange(n_rows)
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex):
        row_of_column = match_labels(label_texts(matrix.index), table.labels, f"{_WHAT}'s index")
        row_order = row_of_column[row_order]
    return table.values[row_order]


def _checked_matrix(matrix: Array | Sparse) -> StructuredMatrix:
    """Wrap a square matrix, or raise unless it is finite, symmetric and positive semi-definite."""
    entries = matrix
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        entries = matrix.data
    if not np.isfinite(entries).all():
        raise ValueError("The covariance has NaN or infinite entries. Use 0 for no correlation.")

    # A variance cannot be negative, and a node with none cannot covary with another.
    variances = matrix.diagonal()
    row_sizes = abs(matrix).sum(axis=1)
    if row_sizes[variances <= 0].any():
        raise _not_semi_definite()
    is_diagonal = (matrix != 0).sum() == np.count_nonzero(variances)
    if is_diagonal:
        return DiagonalMatrix(variances.copy())

    # The checks are made on correlations, so that they do not depend on any node's units.
    scale = sparse_diagonal(reciprocal(np.sqrt(variances)))
    correlation = scale @ matrix @ scale
    if abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError("The covariance is not symmetric. Check it, or pass (W + W.T) / 2.")
    symmetric = (matrix + matrix.T) / 2
    if sparse.issparse(matrix):
        _require_sparse_semi_definite(symmetric)
        return SparseMatrix(symmetric)
    _require_dense_semi_definite(correlation)
    return DenseMatrix(symmetric)


def _require_dense_semi_definite(correlation: Array) -> None:
    try:
        np.linalg.cholesky(correlation + _ROUNDING * np.eye(len(correlation)))
    except np.linalg.LinAlgError as error:
        raise _not_semi_definite() from error


def _require_sparse_semi_definite(covariance: Sparse) -> None:
    try:
        _, pivots = correlation_ldl(covariance, _ROUNDING)
    except (np.linalg.LinAlgError, RuntimeError) as error:  # SuperLU met a pivot of exactly zero.
        raise _not_semi_definite() from error
    if pivots.min() <= 0:
        raise _not_semi_definite()


def _not_semi_definite() -> ValueError:
    return ValueError(
        "The covariance is not positive semi-definite: some combination of nodes would have a "
        "negative variance. Check it, or shrink it towards its diagonal."
    )

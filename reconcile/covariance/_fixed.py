"""Covariances that come from outside: a given matrix, or another library's estimator."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone

from reconcile._frames import label_texts, match_labels, read_numbers, read_table
from reconcile._typing import CovarianceLike, TableLike
from reconcile._validation import Columns
from reconcile.covariance._base import CovarianceEstimator, estimate_for_columns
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

_ROUNDING = 1e-6  # On the scale of correlations; allows for matrices that were stored as float32.


class FixedCovariance(CovarianceEstimator):
    """A covariance that you supply. Needs no residuals.

    Parameters
    ----------
    matrix : vector of variances, dense or sparse matrix, or `StructuredMatrix`
        Symmetric and positive semi-definite. A pandas series or a frame is matched by label.

    Examples
    --------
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
        return _given(self.matrix, Columns(hierarchy))

    def _size_without_hierarchy(self, X: TableLike | None) -> int:
        return size_of(self.matrix) if X is None else super()._size_without_hierarchy(X)


@estimate_for_columns.register
def _match_by_label(
    estimator: FixedCovariance, residuals: Array | None, columns: Columns
) -> StructuredMatrix:
    """Nodes without names take the labels of the frame given to `fit`, which `columns` holds."""
    return _given(estimator.matrix, columns)


class OutsideCovariance(CovarianceEstimator):
    """Adapts any estimator with `fit` and `covariance_`, which is kept fitted in `estimator_`."""

    def __init__(self, estimator: BaseEstimator) -> None:
        self.estimator = estimator

    def estimate(self, residuals: Array, hierarchy: Hierarchy) -> StructuredMatrix:
        n_nodes, name = hierarchy.n_nodes, type(self.estimator).__name__
        require_memory(
            3 * n_nodes**2,
            f"{name} on {n_nodes:,} nodes",
            "Use 'shr', which needs no dense matrix.",
        )
        missing = np.isnan(residuals)
        self.estimator_ = clone(self.estimator, safe=False)
        self.estimator_.fit(np.where(missing, 0.0, residuals))
        if getattr(self.estimator_, "covariance_", None) is None:
            raise TypeError(f"{name} is no covariance estimator: fit does not set covariance_.")
        values = read_numbers(self.estimator_.covariance_, f"{name}.covariance_")
        matrix = _given(values, Columns(hierarchy))
        if not missing.any():
            return matrix
        # Zeros in the gaps understate a variance, so each gets back what its own rows show.
        centre = not getattr(self.estimator, "assume_centered", True)
        own = borrowed(node_moments(residuals, centre).variances, hierarchy)
        return matrix.plus_diagonal(np.maximum(own - matrix.diagonal(), 0.0) * missing.any(axis=0))


def size_of(matrix: CovarianceLike) -> int:
    return int(max(np.shape(matrix) or (0,)))


def fitted_matrix(covariance: CovarianceLike, columns: Columns) -> StructuredMatrix:
    """Return the matrix of any fitted estimator, or a given one, in node order."""
    if not isinstance(covariance, str) and not hasattr(covariance, "fit"):
        return _given(covariance, columns)
    name = "operator_" if isinstance(covariance, CovarianceEstimator) else "covariance_"
    if (matrix := getattr(covariance, name, None)) is None:
        raise ValueError(
            "covariance must be fitted, as in "
            "make_covariance('shr').fit(residuals, hierarchy=hierarchy)."
        )
    labels = list(getattr(covariance, "feature_names_in_", []))
    if labels and columns.has_names and labels != list(columns.names):
        values = matrix.to_dense() if isinstance(matrix, StructuredMatrix) else matrix
        matrix = pd.DataFrame(values, index=labels, columns=labels)
    return _given(matrix, columns)


def _given(matrix: Any, columns: Columns) -> StructuredMatrix:
    n_nodes = columns.hierarchy.n_nodes
    if not isinstance(matrix, StructuredMatrix) and not sparse.issparse(matrix):
        matrix = _in_node_order(matrix, columns)
    if matrix.shape not in ((n_nodes,), (n_nodes, n_nodes)):
        raise ValueError(
            f"The covariance has shape {matrix.shape} but the hierarchy has {n_nodes} nodes. "
            "Pass a variance for each node, or a square matrix."
        )
    if isinstance(matrix, StructuredMatrix):
        return matrix
    return DiagonalMatrix(matrix.copy()) if matrix.ndim == 1 else checked_matrix(matrix)


def _in_node_order(matrix: Any, columns: Columns) -> Array:
    what = "The covariance"
    table = read_table(matrix, what)
    if table.labels is None or (
        isinstance(matrix, pd.DataFrame) and isinstance(matrix.columns, pd.RangeIndex)
    ):
        return table.values[0] if table.is_flat else table.values
    table = columns.match(matrix, what)
    if table.is_flat or len(table.values) != table.values.shape[1]:
        return table.values[0] if len(table.values) == 1 else table.values
    assert table.labels is not None
    order = np.arange(len(table.values)) if table.positions is None else table.positions
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex):
        order = match_labels(label_texts(matrix.index), table.labels, f"{what}'s index")[order]
    return table.values[order]


def checked_matrix(matrix: Array | Sparse) -> StructuredMatrix:
    """Wrap a dense or sparse matrix, or raise unless it is a covariance."""
    is_sparse = sparse.issparse(matrix)
    values: Any = sparse.csr_array(matrix, dtype=np.float64) if is_sparse else matrix
    if not np.isfinite(values.data if is_sparse else values).all():
        raise ValueError("The covariance has NaN or infinite entries. Use 0 for no correlation.")
    variances = values.diagonal()
    if abs(values).sum(axis=1)[variances <= 0].any():
        raise _not_a_covariance()
    if (values != 0).sum() == np.count_nonzero(variances):
        return DiagonalMatrix(variances.copy())
    scale = sparse_diagonal(reciprocal(np.sqrt(variances)))
    correlation = scale @ values @ scale
    if abs(correlation - correlation.T).max() > _ROUNDING:
        raise ValueError("The covariance is not symmetric. Check it, or pass (W + W.T) / 2.")
    symmetric = (values + values.T) / 2
    try:
        if not is_sparse:
            np.linalg.cholesky(correlation + _ROUNDING * np.eye(len(variances)))
        elif correlation_ldl(symmetric, _ROUNDING)[1].min() <= 0:
            raise _not_a_covariance()
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise _not_a_covariance() from error
    return SparseMatrix(symmetric) if is_sparse else DenseMatrix(symmetric)


def _not_a_covariance() -> ValueError:
    return ValueError(
        "The covariance is not positive semi-definite: some combination of nodes would have a "
        "negative variance. Check it, or shrink it towards its diagonal."
    )

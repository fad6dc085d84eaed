"""Reads a covariance that the user supplies: puts it in node order, and checks that it is one."""

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._frames import label_texts, match_labels, read_table
from reconcile._typing import MatrixLike, Shaped, TableLike
from reconcile._validation import Columns
from reconcile.linalg import (
    Array,
    DenseMatrix,
    DiagonalMatrix,
    Sparse,
    SparseMatrix,
    StructuredMatrix,
    correlation_ldl,
    reciprocal,
    sparse_diagonal,
)

# How far the correlations may be from symmetric, and their eigenvalues below zero. This allows for
# a matrix that was stored as float32, which keeps about seven digits.
_ROUNDING = 1e-6

_WHAT = "The covariance"  # How errors refer to it.


def read_covariance(given: MatrixLike | Shaped, columns: Columns) -> StructuredMatrix:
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

"""Covariances that come from outside: a given matrix, or another library's estimator."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone

from reconcile._frames import read_numbers
from reconcile._typing import CovarianceLike, TableLike
from reconcile._validation import Columns
from reconcile.covariance._base import CovarianceEstimator
from reconcile.covariance._moments import borrowed, node_moments
from reconcile.covariance._reading import read_covariance
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, StructuredMatrix, require_memory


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
        return read_covariance(self.matrix, Columns(hierarchy))

    def _estimate_for(self, residuals: Array | None, columns: Columns) -> StructuredMatrix:
        """Nodes without names take the labels of the frame given to `fit`, which `columns` has."""
        return read_covariance(self.matrix, columns)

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
        matrix = read_covariance(values, Columns(hierarchy))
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
        return read_covariance(covariance, columns)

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
    return read_covariance(matrix, columns)

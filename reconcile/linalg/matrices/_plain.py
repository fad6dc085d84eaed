"""Covariance matrices that keep their structure: diagonal, dense, sparse and low rank."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from reconcile._migration import Stored
from reconcile.linalg._arrays import (
    Array,
    Sparse,
    dense,
    reciprocal,
    require_memory,
    row_squares,
    sparse_diagonal,
)
from reconcile.linalg._factors import SINGULAR_BELOW, is_definite, symmetric_roots


class StructuredMatrix(Stored, ABC):
    """The base class of covariance matrices, each of which is stored as its structure allows.

    The matrix is symmetric and positive semi-definite. A `CovarianceEstimator` returns one from
    `estimate`, and keeps it as `operator_`.

    `matrix @ columns` multiplies by an array of shape (nodes,) or (nodes, any). That product and
    the methods below are all that the solvers need. The faster solvers also read the arguments of
    our own subclasses, which are kept as attributes of the same names.

    Parameters
    ----------
    size : int
        The number of nodes.

    Attributes
    ----------
    shape : tuple of int
        (size, size).

    Examples
    --------
    >>> matrix = DiagonalMatrix(np.array([4, 1]))
    >>> matrix @ [1, 2]
    array([4., 2.])
    >>> matrix.plus_diagonal(np.array([1, 1])).to_dense()
    array([[5., 0.],
           [0., 2.]])
    """

    def __init__(self, size: int) -> None:
        self.shape = (size, size)

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the variances, of shape (nodes,)."""

    def to_dense(self) -> Array:
        """Return the matrix as a new array, or raise `MemoryError` if it would not fit."""
        size = self.shape[0]
        require_memory(
            size**2,
            f"A dense {size:,} x {size:,} covariance",
            "Use the structured operator_ instead.",
        )
        return self._dense()

    def __matmul__(self, other: Array) -> Array:
        other = np.asarray(other, dtype=np.float64)
        if other.ndim not in (1, 2) or len(other) != self.shape[0]:
            raise ValueError(f"Cannot multiply shape {self.shape} by shape {other.shape}.")
        if other.ndim == 1:
            return self._times(other[:, None])[:, 0]
        return self._times(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} x {self.shape[1]})"

    @abstractmethod
    def _times(self, columns: Array) -> Array:
        """Multiply by an array of shape (nodes, k)."""

    @abstractmethod
    def _dense(self) -> Array:
        """Return the matrix as a new array, with no check of memory."""

    @abstractmethod
    def take(self, mask: Array) -> StructuredMatrix:
        """Return the rows and columns in a boolean `mask` of shape (nodes,)."""

    @abstractmethod
    def scaled(self, scale: Array) -> StructuredMatrix:
        """Return diag(scale) @ matrix @ diag(scale), for `scale` of shape (nodes,)."""

    @abstractmethod
    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        """Return matrix + diag(values), for `values` of shape (nodes,)."""

    @abstractmethod
    def roots(self) -> list[Array | Sparse]:
        """Return dense or sparse factors L, each of shape (nodes, any), whose L L' sum to it."""

    @abstractmethod
    def is_definite(self) -> bool:
        """Tell whether the matrix is sure to have an inverse."""

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw Gaussian errors with this covariance, as an array of shape (nodes, count)."""
        draws = np.zeros((self.shape[0], count))
        for root in self.roots():
            draws += root @ rng.standard_normal((root.shape[1], count))
        return draws


class DiagonalMatrix(StructuredMatrix):
    """The covariance of independent errors. Only its diagonal is stored.

    Parameters
    ----------
    variances : array of shape (nodes,)
        The variance of each node's errors.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes).

    Examples
    --------
    >>> DiagonalMatrix(np.array([4, 1])).to_dense()
    array([[4., 0.],
           [0., 1.]])
    """

    def __init__(self, variances: Array) -> None:
        super().__init__(len(variances))
        self.variances = np.asarray(variances, dtype=np.float64)

    def diagonal(self) -> Array:
        return self.variances.copy()

    def _times(self, columns: Array) -> Array:
        return self.variances[:, None] * columns

    def _dense(self) -> Array:
        return np.diag(self.variances)

    def take(self, mask: Array) -> StructuredMatrix:
        return DiagonalMatrix(self.variances[mask])

    def scaled(self, scale: Array) -> StructuredMatrix:
        return DiagonalMatrix(self.variances * scale**2)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return DiagonalMatrix(self.variances + values)

    def roots(self) -> list[Array | Sparse]:
        return [sparse_diagonal(np.sqrt(self.variances))]

    def is_definite(self) -> bool:
        return bool(np.all(self.variances > 0))


class DenseMatrix(StructuredMatrix):
    """A covariance with no structure. Every entry is stored.

    Parameters
    ----------
    values : array of shape (nodes, nodes)
        The covariance. It must be symmetric and positive semi-definite, which is not checked here.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes).

    Examples
    --------
    >>> matrix = DenseMatrix(np.array([[4, 1], [1, 2]]))
    >>> matrix @ [1, 1]
    array([5., 3.])
    >>> matrix.is_definite()
    True
    """

    def __init__(self, values: Array) -> None:
        super().__init__(len(values))
        self.values = np.asarray(values, dtype=np.float64)

    def diagonal(self) -> Array:
        return self.values.diagonal().copy()

    def _times(self, columns: Array) -> Array:
        return self.values @ columns

    def _dense(self) -> Array:
        return self.values.copy()

    def take(self, mask: Array) -> StructuredMatrix:
        return DenseMatrix(self.values[np.ix_(mask, mask)])

    def scaled(self, scale: Array) -> StructuredMatrix:
        return DenseMatrix(self.values * scale[:, None] * scale)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return DenseMatrix(self.values + np.diag(values))

    def roots(self) -> list[Array | Sparse]:
        return [symmetric_roots(self.values)]

    def is_definite(self) -> bool:
        return is_definite(self.values)


class SparseMatrix(StructuredMatrix):
    """A covariance that is mostly zeros. Only the other entries are stored.

    Parameters
    ----------
    values : SciPy sparse matrix of shape (nodes, nodes)
        The covariance. It must be symmetric and positive semi-definite, which is not checked here.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes).

    Examples
    --------
    Only the first two nodes have related errors.

    >>> from scipy import sparse
    >>> matrix = SparseMatrix(sparse.csr_array([[4, 1, 0], [1, 2, 0], [0, 0, 3]]))
    >>> matrix @ [1, 0, 0]
    array([4., 1., 0.])
    """

    def __init__(self, values: Sparse) -> None:
        super().__init__(values.shape[0])
        self.values = sparse.csr_array(values, dtype=np.float64)

    def diagonal(self) -> Array:
        return self.values.diagonal()

    def _times(self, columns: Array) -> Array:
        return self.values @ columns

    def _dense(self) -> Array:
        return self.values.toarray()

    def take(self, mask: Array) -> StructuredMatrix:
        return SparseMatrix(self.values[mask][:, mask])

    def scaled(self, scale: Array) -> StructuredMatrix:
        return SparseMatrix(sparse_diagonal(scale) @ self.values @ sparse_diagonal(scale))

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return SparseMatrix(self.values + sparse_diagonal(values))

    def roots(self) -> list[Array | Sparse]:
        # The shift lets a singular matrix be factorised too.
        lower, pivots = correlation_ldl(self.values, SINGULAR_BELOW)
        deviations = sparse_diagonal(np.sqrt(self.diagonal()))
        return [deviations @ lower @ sparse_diagonal(np.sqrt(np.maximum(pivots, 0.0)))]

    def is_definite(self) -> bool:
        _, pivots = correlation_ldl(self.values, -SINGULAR_BELOW)
        return bool(np.all(pivots > 0))


class LowRankMatrix(StructuredMatrix):
    """Independent errors plus a few common factors: diag(variances) + factor @ factor.T.

    Its memory grows with nodes × rank, so it suits hierarchies that are too large for a dense
    covariance.

    Parameters
    ----------
    variances : array of shape (nodes,)
        The variances of the independent part alone.
    factor : dense or sparse matrix of shape (nodes, rank)
        How strongly each common factor moves each node.

    Attributes
    ----------
    shape : tuple of int
        (nodes, nodes).

    Examples
    --------
    One common factor moves the first node twice as much as the second.

    >>> LowRankMatrix(np.ones(2), factor=np.array([[2.0], [1.0]])).to_dense()
    array([[5., 2.],
           [2., 2.]])
    """

    def __init__(self, variances: Array, factor: Array | Sparse) -> None:
        super().__init__(len(variances))
        self.variances = np.asarray(variances, dtype=np.float64)
        self.factor = factor
        self._total = self.variances + row_squares(factor)  # The whole diagonal.

    def diagonal(self) -> Array:
        return self._total.copy()

    def _times(self, columns: Array) -> Array:
        product = self.factor @ (self.factor.T @ columns)
        product += self.variances[:, None] * columns
        return product

    def _dense(self) -> Array:
        values = dense(self.factor @ self.factor.T)
        np.fill_diagonal(values, self._total)
        return values

    def take(self, mask: Array) -> StructuredMatrix:
        return LowRankMatrix(self.variances[mask], self.factor[mask])

    def scaled(self, scale: Array) -> StructuredMatrix:
        if isinstance(self.factor, np.ndarray):
            factor = self.factor * scale[:, None]
        else:
            factor = sparse_diagonal(scale) @ self.factor
        return LowRankMatrix(self.variances * scale**2, factor)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return LowRankMatrix(self.variances + values, self.factor)

    def roots(self) -> list[Array | Sparse]:
        return [sparse_diagonal(np.sqrt(self.variances)), self.factor]

    def is_definite(self) -> bool:
        return bool(np.all(self.variances > SINGULAR_BELOW * self._total))


def correlation_ldl(values: Sparse, shift: float) -> tuple[Sparse, Array]:
    """Factorise R + shift I as L diag(pivots) L', where R is the correlation matrix of `values`.

    Return the sparse L and the pivots. As many pivots are negative as eigenvalues are, so their
    signs tell whether the shifted matrix is definite.
    """
    inverse_deviations = sparse_diagonal(reciprocal(np.sqrt(values.diagonal())))
    identity = sparse.eye_array(values.shape[0])
    shifted = inverse_deviations @ values @ inverse_deviations + shift * identity
    # These options make SuperLU pivot on the diagonal, so that U is diag(pivots) L'.
    factors = splu(
        sparse.csc_matrix(shifted),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return sparse.csr_array(factors.L)[factors.perm_r], factors.U.diagonal()

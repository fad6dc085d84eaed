"""Covariance matrices that keep their structure: diagonal, dense, sparse and low rank."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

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
from reconcile.linalg.factors._dense import SINGULAR_BELOW, is_definite, symmetric_roots


class StructuredMatrix(Stored, ABC):
    """A symmetric positive semi-definite matrix, held in less than its dense form.

    `matrix @ columns` multiplies. With the methods below, that is all that the solvers need of any
    matrix. The faster routes also read a subclass's arguments, which it keeps under their names.
    """

    def __init__(self, size: int) -> None:
        self.shape = (size, size)

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the variances."""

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
        return self._times(other[:, None])[:, 0] if other.ndim == 1 else self._times(other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.shape[0]} x {self.shape[1]})"

    @abstractmethod
    def _times(self, columns: Array) -> Array: ...

    @abstractmethod
    def _dense(self) -> Array: ...

    @abstractmethod
    def take(self, mask: Array) -> StructuredMatrix:
        """Keep the rows and columns in `mask`."""

    @abstractmethod
    def scaled(self, scale: Array) -> StructuredMatrix:
        """Multiply the rows and the columns by `scale`."""

    @abstractmethod
    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        """Add `values` to the variances."""

    @abstractmethod
    def roots(self) -> list[Array | Sparse]:
        """Return factors L, dense or sparse, whose L L' sum to the matrix."""

    @abstractmethod
    def is_definite(self) -> bool:
        """Tell whether the matrix is sure to have an inverse."""

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` Gaussian columns with this covariance."""
        draws = np.zeros((self.shape[0], count))
        for root in self.roots():
            draws += root @ rng.standard_normal((root.shape[1], count))
        return draws


class DiagonalMatrix(StructuredMatrix):
    """Independent errors, from a vector of variances."""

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
    """A covariance with no structure, from a square array."""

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
    """A covariance that is mostly zeros, from a SciPy sparse matrix."""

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
        lower, pivots = correlation_ldl(self.values, SINGULAR_BELOW)
        scale = sparse_diagonal(np.sqrt(self.diagonal()))
        return [scale @ lower @ sparse_diagonal(np.sqrt(np.maximum(pivots, 0.0)))]

    def is_definite(self) -> bool:
        return bool(np.all(correlation_ldl(self.values, -SINGULAR_BELOW)[1] > 0))


class LowRankMatrix(StructuredMatrix):
    """diag(variances) + factor @ factor.T, where `factor` has shape (nodes, rank)."""

    def __init__(self, variances: Array, factor: Array | Sparse) -> None:
        super().__init__(len(variances))
        self.variances = np.asarray(variances, dtype=np.float64)
        self.factor = factor
        self._total = self.variances + row_squares(factor)

    def diagonal(self) -> Array:
        return self._total.copy()

    def spread(self, weights: Array) -> Array:
        """Internal. Return F @ weights."""
        return self.factor @ weights

    def gather(self, columns: Array) -> Array:
        """Internal. Return F' @ columns."""
        return self.factor.T @ columns

    def gram(self, base: Any) -> Array:
        """Internal. Return F' Q F, for the Q of a projection."""
        return base.gram(self.factor)

    def _times(self, columns: Array) -> Array:
        product = self.spread(self.gather(columns))
        product += self.variances[:, None] * columns
        return product

    def _dense(self) -> Array:
        values = dense(self.factor @ self.factor.T)
        np.fill_diagonal(values, self._total)
        return values

    def take(self, mask: Array) -> StructuredMatrix:
        return LowRankMatrix(self.variances[mask], self.factor[mask])

    def scaled(self, scale: Array) -> StructuredMatrix:
        is_dense = isinstance(self.factor, np.ndarray)
        factor = self.factor * scale[:, None] if is_dense else sparse_diagonal(scale) @ self.factor
        return LowRankMatrix(self.variances * scale**2, factor)

    def plus_diagonal(self, values: Array) -> StructuredMatrix:
        return LowRankMatrix(self.variances + values, self.factor)

    def roots(self) -> list[Array | Sparse]:
        return [sparse_diagonal(np.sqrt(self.variances)), self.factor]

    def is_definite(self) -> bool:
        return bool(np.all(self.variances > SINGULAR_BELOW * self._total))


def correlation_ldl(values: Sparse, shift: float) -> tuple[Sparse, Array]:
    """Factorise correlation + shift I as L diag(pivots) L'. Pivots give the inertia."""
    inverse = sparse_diagonal(reciprocal(np.sqrt(values.diagonal())))
    shifted = inverse @ values @ inverse + shift * sparse.eye_array(values.shape[0])
    factor = splu(
        sparse.csc_matrix(shifted),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return sparse.csr_array(factor.L)[factor.perm_r], factor.U.diagonal()

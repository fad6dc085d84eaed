"""Covariance matrices that keep their structure: diagonal, dense, sparse and low rank."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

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


class StructuredMatrix(ABC):
    """A symmetric positive semi-definite matrix, held in less than its dense form.

    `matrix @ columns` multiplies. `diagonal()` and `to_dense()` read it.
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
    def _take(self, mask: Array) -> StructuredMatrix:
        """Keep the rows and columns in `mask`."""

    @abstractmethod
    def _scaled(self, scale: Array) -> StructuredMatrix:
        """Multiply the rows and the columns by `scale`."""

    @abstractmethod
    def _plus_diagonal(self, values: Array) -> StructuredMatrix: ...

    @abstractmethod
    def _roots(self) -> list[Array | Sparse]:
        """Return factors L, dense or sparse, whose L L' sum to the matrix."""

    @abstractmethod
    def _is_definite(self) -> bool: ...

    def _sample(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` Gaussian columns with this covariance."""
        draws = np.zeros((self.shape[0], count))
        for root in self._roots():
            draws += root @ rng.standard_normal((root.shape[1], count))
        return draws


class DiagonalMatrix(StructuredMatrix):
    """Independent errors, from a vector of variances."""

    def __init__(self, variances: Array) -> None:
        super().__init__(len(variances))
        self._variances = np.asarray(variances, dtype=np.float64)

    def diagonal(self) -> Array:
        return self._variances.copy()

    def _times(self, columns: Array) -> Array:
        return self._variances[:, None] * columns

    def _dense(self) -> Array:
        return np.diag(self._variances)

    def _sparse(self) -> Sparse:
        return sparse_diagonal(self._variances)

    def _take(self, mask: Array) -> StructuredMatrix:
        return DiagonalMatrix(self._variances[mask])

    def _scaled(self, scale: Array) -> StructuredMatrix:
        return DiagonalMatrix(self._variances * scale**2)

    def _plus_diagonal(self, values: Array) -> StructuredMatrix:
        return DiagonalMatrix(self._variances + values)

    def _roots(self) -> list[Array | Sparse]:
        return [sparse_diagonal(np.sqrt(self._variances))]

    def _is_definite(self) -> bool:
        return bool(np.all(self._variances > 0))


class DenseMatrix(StructuredMatrix):
    """A covariance with no structure, from a square array."""

    def __init__(self, values: Array) -> None:
        super().__init__(len(values))
        self._values = np.asarray(values, dtype=np.float64)

    def diagonal(self) -> Array:
        return self._values.diagonal().copy()

    def _times(self, columns: Array) -> Array:
        return self._values @ columns

    def _dense(self) -> Array:
        return self._values.copy()

    def _take(self, mask: Array) -> StructuredMatrix:
        return DenseMatrix(self._values[np.ix_(mask, mask)])

    def _scaled(self, scale: Array) -> StructuredMatrix:
        return DenseMatrix(self._values * scale[:, None] * scale)

    def _plus_diagonal(self, values: Array) -> StructuredMatrix:
        return DenseMatrix(self._values + np.diag(values))

    def _roots(self) -> list[Array | Sparse]:
        return [symmetric_roots(self._values)]

    def _is_definite(self) -> bool:
        return is_definite(self._values)


class SparseMatrix(StructuredMatrix):
    """A covariance that is mostly zeros, from a SciPy sparse matrix."""

    def __init__(self, values: Sparse) -> None:
        super().__init__(values.shape[0])
        self._values = sparse.csr_array(values, dtype=np.float64)

    def diagonal(self) -> Array:
        return self._values.diagonal()

    def _times(self, columns: Array) -> Array:
        return self._values @ columns

    def _dense(self) -> Array:
        return self._values.toarray()

    def _sparse(self) -> Sparse:
        return self._values

    def _take(self, mask: Array) -> StructuredMatrix:
        return SparseMatrix(self._values[mask][:, mask])

    def _scaled(self, scale: Array) -> StructuredMatrix:
        return SparseMatrix(sparse_diagonal(scale) @ self._values @ sparse_diagonal(scale))

    def _plus_diagonal(self, values: Array) -> StructuredMatrix:
        return SparseMatrix(self._values + sparse_diagonal(values))

    def _correlation_ldl(self, shift: float) -> tuple[Sparse, Array]:
        """Factorise correlation + shift I as L diag(pivots) L'. Pivots give the inertia."""
        inverse = sparse_diagonal(reciprocal(np.sqrt(self.diagonal())))
        shifted = inverse @ self._values @ inverse + shift * sparse.eye_array(self.shape[0])
        factor = splu(
            sparse.csc_matrix(shifted),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        return sparse.csr_array(factor.L)[factor.perm_r], factor.U.diagonal()

    def _roots(self) -> list[Array | Sparse]:
        lower, pivots = self._correlation_ldl(SINGULAR_BELOW)
        scale = sparse_diagonal(np.sqrt(self.diagonal()))
        return [scale @ lower @ sparse_diagonal(np.sqrt(np.maximum(pivots, 0.0)))]

    def _is_definite(self) -> bool:
        return bool(np.all(self._correlation_ldl(-SINGULAR_BELOW)[1] > 0))


class LowRankMatrix(StructuredMatrix):
    """diag(variances) + factor @ factor.T, where `factor` has shape (nodes, rank)."""

    _is_local = True

    def __init__(self, variances: Array, factor: Array | Sparse) -> None:
        super().__init__(len(variances))
        self._variances = np.asarray(variances, dtype=np.float64)
        self._factor = factor
        self._total = self._variances + row_squares(factor)

    def diagonal(self) -> Array:
        return self._total.copy()

    def _spread(self, weights: Array) -> Array:
        """Return F @ weights."""
        return self._factor @ weights

    def _gather(self, columns: Array) -> Array:
        """Return F' @ columns."""
        return self._factor.T @ columns

    def _gram(self, base: Any) -> Array:
        """Return F' Q F, for the Q of a projection."""
        return base.gram(self._factor)

    def _times(self, columns: Array) -> Array:
        product = self._spread(self._gather(columns))
        product += self._variances[:, None] * columns
        return product

    def _dense(self) -> Array:
        values = dense(self._factor @ self._factor.T)
        np.fill_diagonal(values, self._total)
        return values

    def _take(self, mask: Array) -> StructuredMatrix:
        return LowRankMatrix(self._variances[mask], self._factor[mask])

    def _scaled(self, scale: Array) -> StructuredMatrix:
        return LowRankMatrix(self._variances * scale**2, sparse_diagonal(scale) @ self._factor)

    def _plus_diagonal(self, values: Array) -> StructuredMatrix:
        return LowRankMatrix(self._variances + values, self._factor)

    def _roots(self) -> list[Array | Sparse]:
        return [sparse_diagonal(np.sqrt(self._variances)), self._factor]

    def _is_definite(self) -> bool:
        return bool(np.all(self._variances > SINGULAR_BELOW * self._total))

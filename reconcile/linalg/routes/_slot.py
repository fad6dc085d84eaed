"""Projections when W has a block across series for each time slot, shared within an order."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import (
    Array,
    Sparse,
    by_slots,
    chunks,
    dense,
    equal_rows,
    sparse_diagonal,
)
from reconcile.linalg.factors._conjugate_gradients import checked_solve
from reconcile.linalg.factors._dense import SingularError, inverse_cholesky, inverse_roots
from reconcile.linalg.matrices._blocks import SlotMatrix
from reconcile.linalg.matrices._plain import DiagonalMatrix, LowRankMatrix, StructuredMatrix
from reconcile.linalg.routes._projection import Projection
from reconcile.linalg.routes._series import solve_in_basis
from reconcile.linalg.routes._sparse import SparseProjection
from reconcile.linalg.sums._constraints import Constraints, KroneckerConstraints, along_time

LARGEST_DENSE_BOTTOM = 1000
_ZERO_VARIANCE = 1e-4  # Stands in for zero, as a share of the smallest positive variance.
_MULTIPLIER_STEPS = 50
_SETTLED = 1e-11
_NOT_HELD = "The solver could not hold the nodes whose residuals are all zero. Use 'shr' or 'wlsv'."
_SMALLEST_DIAGONAL_SHARE = 1e-6  # Below this, W⁻¹ loses too many digits.


class SlotwiseProjection(Projection):
    """Cross-sectional constraints only: every order has a projection of its own."""

    def __init__(
        self,
        constraints: KroneckerConstraints,
        covariance: SlotMatrix,
        project: Callable[[Constraints, StructuredMatrix], Projection],
    ) -> None:
        super().__init__(constraints, covariance)
        self._shape = (constraints.series.n_nodes, constraints.time.n_nodes)
        self.parts = [
            (slots, project(constraints.series, part)) for slots, part in covariance.groups()
        ]
        self.singular = any(projection.singular for _, projection in self.parts)

    def apply(self, columns: Array) -> Array:
        return by_slots(((at, part.apply) for at, part in self.parts), columns, self._shape[1])

    def transposed(self, columns: Array) -> Array:
        return by_slots(((at, part.transposed) for at, part in self.parts), columns, self._shape[1])

    def variance(self) -> Array:
        variance = np.empty(self._shape)
        for slots, projection in self.parts:
            variance[:, slots] = projection.variance()[:, None]
        return variance.ravel()


class SlotProjection(Projection):
    """Both kinds of constraints, by conjugate gradients on the bottom nodes.

    The normal matrix is the sum over orders of kron(S' W_k⁻¹ S, K_k' K_k). In a basis that
    diagonalises every K_k' K_k it splits into one cross-sectional system per basis vector. Orders
    that nest have such a basis; for the others the nearest one serves as the preconditioner.
    """

    def __init__(self, constraints: KroneckerConstraints, covariance: SlotMatrix) -> None:
        super().__init__(constraints, covariance)
        self._series, self._width = constraints.series, constraints.time.n_nodes
        variances = covariance.diagonal()
        self._certain = np.flatnonzero(variances == 0)
        floor = _ZERO_VARIANCE * variances[variances > 0].min()
        self._orders = [
            (slots, constraints.time_summing[slots], _Precision(self._series.summing, part, floor))
            for slots, part in covariance.groups()
        ]
        grams = np.array([sums.T @ sums for _, sums, _ in self._orders])
        # Unequal weights keep the orders' eigenspaces apart.
        weights = np.sqrt(np.arange(2, len(grams) + 2)) / np.abs(grams).sum(axis=2).max(axis=1)
        self._basis = np.linalg.eigh(np.tensordot(weights, grams, axes=1))[1]
        loadings = np.einsum("kij,ij->jk", grams @ self._basis, self._basis)
        precisions = [precision for _, _, precision in self._orders]
        kind = _DenseSum if any(one.is_dense for one in precisions) else _LowRankSum
        self._sums = [
            (vectors, kind(self._series, precisions, np.maximum(loadings[vectors[0]], 0.0)))
            for vectors in equal_rows(np.round(loadings, 9) + 0.0)
        ]

    def _times(self, bottom: Array) -> Array:
        grid = bottom.reshape(len(self._series.bottom), -1, bottom.shape[1])
        product = np.zeros(grid.shape)
        for _, sums, precision in self._orders:
            summed = along_time(sums, grid)
            weighted = precision.normal_times(summed.reshape(len(grid), -1))
            product += along_time(sums.T, weighted.reshape(summed.shape))
        return product.reshape(bottom.shape)

    def _precondition(self, bottom: Array) -> Array:
        return solve_in_basis(self._basis, self._sums, bottom)

    def _gradient(self, misfit: Array) -> Array:
        """Return S' W⁻¹ misfit."""
        count = misfit.shape[1]
        grid = misfit.reshape(self._series.n_nodes, self._width, count)
        gradient = np.zeros((len(self._series.bottom), len(self._basis), count))
        for slots, sums, precision in self._orders:
            weighted = precision.onto_bottom(grid[:, slots].reshape(len(grid), -1))
            gradient += along_time(sums.T, weighted.reshape(len(gradient), len(slots), count))
        return gradient.reshape(-1, count)

    def _improved(self, nodes: Array, columns: Array) -> Array:
        gradient = self._gradient(columns - nodes)
        step = checked_solve(self._times, self._precondition, gradient)
        return self.constraints.complete(nodes[self.constraints.bottom] + step)

    def apply(self, columns: Array) -> Array:
        nodes = self._improved(self.constraints.sum_up(columns), columns)
        if not len(self._certain):
            return nodes
        # The method of multipliers: aim past each zero-variance node by as much as it has moved.
        aim, wanted = columns.copy(), columns[self._certain]
        slack = _SETTLED * np.abs(columns).max(axis=0)
        for _ in range(_MULTIPLIER_STEPS):
            aim[self._certain] += wanted - nodes[self._certain]
            previous, nodes = nodes, self._improved(nodes, aim)
            if np.all(np.abs(nodes - previous) <= slack):
                reached = nodes[self._certain]
                nodes[self._certain] = np.where(np.abs(reached - wanted) <= slack, wanted, reached)
                return self.constraints.sum_up(nodes)
        raise ConvergenceError(_NOT_HELD)

    def transposed(self, columns: Array) -> Array:
        """The same iteration, transposed: each zero-variance node keeps what is pulled onto it."""
        kept, slack = np.zeros(columns.shape), _SETTLED * np.abs(columns).max(axis=0)
        weights = [(slots, precision.times) for slots, _, precision in self._orders]
        for _ in range(_MULTIPLIER_STEPS):
            gathered = self.constraints.onto_bottom(columns - kept)[self.constraints.bottom]
            bottom = checked_solve(self._times, self._precondition, gathered)
            pulled = by_slots(weights, self.constraints.complete(bottom), self._width)
            if np.all(np.abs(pulled[self._certain]) <= 1e3 * slack):
                return pulled + kept
            kept[self._certain] += pulled[self._certain]
        raise ConvergenceError(_NOT_HELD)


class _Precision:
    """W⁻¹ of one order, as diag(diagonal) + sign G G', seen from the bottom series."""

    def __init__(self, summing: Sparse, part: StructuredMatrix, floor: float) -> None:
        self._summing, self._summing_t = summing, summing.T.tocsr()
        part = part.plus_diagonal(floor * (part.diagonal() == 0))
        if isinstance(part, DiagonalMatrix):
            part = LowRankMatrix(part.diagonal(), np.zeros((part.shape[0], 1)))
        if isinstance(part, LowRankMatrix):
            if np.any(part.variances < _SMALLEST_DIAGONAL_SHARE * part.diagonal()):
                raise SingularError
            self.diagonal, self._sign = 1 / part.variances, -1.0
            scaled = part.factor * self.diagonal[:, None]
            core = inverse_cholesky(np.eye(scaled.shape[1]) + part.factor.T @ scaled)
            self._factor = scaled @ core.T
        else:
            self.diagonal, self._sign = np.zeros(part.shape[0]), 1.0
            self._factor = inverse_roots(
                part.to_dense(), part.diagonal() / _SMALLEST_DIAGONAL_SHARE
            ).T
        self.bottom_factor = self._summing_t @ self._factor
        self.is_dense = self._sign > 0 or summing.shape[1] <= LARGEST_DENSE_BOTTOM

    @cached_property
    def normal(self) -> Array:
        """S' W⁻¹ S, dense."""
        diagonal_part = dense(self._summing_t @ sparse_diagonal(self.diagonal) @ self._summing)
        return diagonal_part + self._sign * (self.bottom_factor @ self.bottom_factor.T)

    def times(self, columns: Array) -> Array:
        return self.diagonal[:, None] * columns + self._factor @ (
            self._sign * (self._factor.T @ columns)
        )

    def onto_bottom(self, columns: Array) -> Array:
        """Return S' W⁻¹ columns."""
        common = self.bottom_factor @ (self._sign * (self._factor.T @ columns))
        return self._summing_t @ (self.diagonal[:, None] * columns) + common

    def normal_times(self, bottom: Array) -> Array:
        """Return S' W⁻¹ S bottom."""
        if self.is_dense:
            return self.normal @ bottom
        return self.onto_bottom(self._summing @ bottom)


class _DenseSum:
    """Solves with a weighted sum of the orders' S' W⁻¹ S, by dense Cholesky."""

    def __init__(self, _: Constraints, precisions: list[_Precision], weights: Array) -> None:
        terms = zip(weights, precisions, strict=True)
        self._root = inverse_cholesky(np.asarray(sum(w * one.normal for w, one in terms)))

    def solve(self, rhs: Array) -> Array:
        return self._root.T @ (self._root @ rhs)


class _LowRankSum:
    """The same sum, as S' D⁻¹ S − V V', by Woodbury on the sparse projection for D."""

    def __init__(self, series: Constraints, precisions: list[_Precision], weights: Array) -> None:
        terms = [(w, one) for w, one in zip(weights, precisions, strict=True) if w > 1e-9]
        self._variances = 1 / np.asarray(sum(w * one.diagonal for w, one in terms))
        self._series = series
        self._projection = SparseProjection(series, DiagonalMatrix(self._variances))
        self._factor = np.hstack([np.sqrt(w) * one.bottom_factor for w, one in terms])
        core = np.eye(self._factor.shape[1])
        for part in chunks(len(core), series.n_nodes):
            core[:, part] -= self._factor.T @ self._diagonal_solve(self._factor[:, part])
        self._root = inverse_cholesky(core)

    def _diagonal_solve(self, rhs: Array) -> Array:
        """(S' D⁻¹ S)⁻¹ is the reconciled covariance of the bottom series."""
        bottom = self._series.bottom
        columns = np.zeros((self._series.n_nodes, rhs.shape[1]))
        columns[bottom] = self._variances[bottom, None] * rhs
        return self._projection.apply(columns)[bottom]

    def solve(self, rhs: Array) -> Array:
        weights = self._root.T @ (self._root @ (self._factor.T @ self._diagonal_solve(rhs)))
        return self._diagonal_solve(rhs + self._factor @ weights)

"""The cross-temporal projections when W has a block across series for each temporal order.

`SlotProjection` solves the normal equations (S' W⁻¹ S) b = S' W⁻¹ y for the bottom nodes, by
conjugate gradients. Let W_k be the block of order k, K_k the matrix that sums the finest slots to
that order, and S_c the summing matrix across series. Then

    S' W⁻¹ S = Σ_k kron(S_c' W_k⁻¹ S_c, K_k' K_k).

In a basis that diagonalises every K_k' K_k, this splits into a cross-sectional system for each
basis vector. Orders that nest have such a basis. For others, the nearest one is the preconditioner.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from reconcile.exceptions import ConvergenceError
from reconcile.linalg._arrays import (
    Array,
    Sparse,
    along_time,
    by_slots,
    chunks,
    dense,
    nearly_equal_rows,
    sparse_diagonal,
)
from reconcile.linalg._constraints import Constraints, KroneckerConstraints
from reconcile.linalg._elimination import solve_in_basis
from reconcile.linalg._factors import (
    Operator,
    SingularError,
    checked_solve,
    inverse_cholesky,
    inverse_roots,
)
from reconcile.linalg.matrices._blocks import SlotMatrix, slot_groups
from reconcile.linalg.matrices._plain import DiagonalMatrix, LowRankMatrix, StructuredMatrix
from reconcile.linalg.routes._projection import Projection, SparseProjection

LARGEST_DENSE_BOTTOM = 1000  # Bottom series. With more, a low-rank S_c' W_k⁻¹ S_c stays low-rank.
# If less than this share of a variance is independent of the others, W⁻¹ loses too many digits.
_SMALLEST_INDEPENDENT_SHARE = 1e-6
_LOADING_DECIMALS = 9  # What differs only beyond these is rounding error of the basis.
# W⁻¹ needs a stand-in for a zero variance: this share of the smallest positive one. Steps of the
# method of multipliers then remove its bias. A smaller share needs fewer, but costs W⁻¹ digits.
_ZERO_VARIANCE_SHARE = 1e-4
_MULTIPLIER_STEPS = 50
# The steps end once they change less than this share of a column's largest value.
_SETTLED = 1e-11
_SETTLED_TRANSPOSED = 1e-8  # Looser, as this change is multiplied by the stand-in's large inverse.
_NOT_HELD = "The solver could not hold the nodes whose residuals are all zero. Use 'shr' or 'wlsv'."


class _Order(NamedTuple):
    """One temporal order: its slots, K_k of shape (its slots, finest slots), and W_k⁻¹."""

    slots: Array
    summing: Array
    precision: "_Precision"


class SlotProjection(Projection):
    """Meets the temporal and the cross-sectional constraints at once. See the module for how."""

    def __init__(self, constraints: KroneckerConstraints, covariance: SlotMatrix) -> None:
        super().__init__(constraints, covariance)
        self._series = constraints.series
        self._width = constraints.time.n_nodes
        variances = covariance.diagonal()
        self._certain = np.flatnonzero(variances == 0)
        stand_in = _ZERO_VARIANCE_SHARE * variances[variances > 0].min()
        self._orders = []
        for slots, part in slot_groups(covariance):
            precision = _Precision(self._series.summing, part, stand_in)
            self._orders.append(_Order(slots, constraints.time_summing[slots], precision))

        self._basis, loadings = _common_basis(self._orders)
        self._solvers = []
        for vectors in nearly_equal_rows(loadings, _LOADING_DECIMALS):
            weights = np.maximum(loadings[vectors[0]], 0.0)
            self._solvers.append((vectors, self._cross_sectional_solver(weights)))

    def _cross_sectional_solver(self, weights: Array) -> Operator:
        """Return what solves with Σ_k weights[k] S_c' W_k⁻¹ S_c."""
        precisions = [order.precision for order in self._orders]
        if any(precision.is_dense for precision in precisions):
            return _DenseSum(precisions, weights).solve
        return _LowRankSum(self._series, precisions, weights).solve

    def apply(self, columns: Array) -> Array:
        nodes = self._nearest(columns, start=self.constraints.sum_up(columns))
        if not len(self._certain):
            return nodes
        # The method of multipliers: aim past each zero-variance node by as much as it has moved.
        aim = columns.copy()
        wanted = columns[self._certain]
        tolerance = _SETTLED * np.abs(columns).max(axis=0)
        for _ in range(_MULTIPLIER_STEPS):
            aim[self._certain] += wanted - nodes[self._certain]
            previous = nodes
            nodes = self._nearest(aim, start=previous)
            if np.all(np.abs(nodes - previous) <= tolerance):
                reached = nodes[self._certain]
                is_held = np.abs(reached - wanted) <= tolerance
                nodes[self._certain] = np.where(is_held, wanted, reached)
                return self.constraints.sum_up(nodes)
        raise ConvergenceError(_NOT_HELD)

    def transposed(self, columns: Array) -> Array:
        # M' = W⁻¹ S (S' W⁻¹ S)⁻¹ S'. In the transposed method of multipliers, each zero-variance
        # node keeps what lands on it, and the next step passes on the rest.
        kept = np.zeros(columns.shape)
        tolerance = _SETTLED_TRANSPOSED * np.abs(columns).max(axis=0)
        precisions = [(order.slots, order.precision.times) for order in self._orders]
        for _ in range(_MULTIPLIER_STEPS):
            gathered = self.constraints.onto_bottom(columns - kept)[self.constraints.bottom]
            bottom = self._solve_normal(gathered)
            result = by_slots(precisions, self.constraints.complete(bottom), self._width)
            if np.all(np.abs(result[self._certain]) <= tolerance):
                return result + kept
            kept[self._certain] += result[self._certain]
        raise ConvergenceError(_NOT_HELD)

    def _nearest(self, columns: Array, start: Array) -> Array:
        """Return the projection of `columns`, as a step from a `start` that adds up."""
        step = self._solve_normal(self._gradient(columns - start))
        return self.constraints.complete(start[self.constraints.bottom] + step)

    def _gradient(self, misfit: Array) -> Array:
        """Return S' W⁻¹ misfit, from (nodes, k) to (bottom, k)."""
        count = misfit.shape[1]
        n_series = self._series.n_nodes
        n_bottom_series = len(self._series.bottom)
        grid = misfit.reshape(n_series, self._width, count)
        gradient = np.zeros((n_bottom_series, len(self._basis), count))
        for slots, summing, precision in self._orders:
            weighted = precision.onto_bottom(grid[:, slots].reshape(n_series, -1))
            gradient += along_time(summing.T, weighted.reshape(n_bottom_series, len(slots), count))
        return gradient.reshape(-1, count)

    def _solve_normal(self, rhs: Array) -> Array:
        """Return (S' W⁻¹ S)⁻¹ rhs, for `rhs` of shape (bottom, k)."""
        return checked_solve(self._normal_times, self._precondition, rhs)

    def _normal_times(self, bottom: Array) -> Array:
        grid = bottom.reshape(len(self._series.bottom), -1, bottom.shape[1])
        product = np.zeros(grid.shape)
        for _, summing, precision in self._orders:
            summed = along_time(summing, grid)
            weighted = precision.normal_times(summed.reshape(len(grid), -1))
            product += along_time(summing.T, weighted.reshape(summed.shape))
        return product.reshape(bottom.shape)

    def _precondition(self, bottom: Array) -> Array:
        return solve_in_basis(self._basis, self._solvers, bottom)


def _common_basis(orders: list[_Order]) -> tuple[Array, Array]:
    """Return a basis of the finest slots that nearly diagonalises every K_k' K_k.

    Also return the loadings, of shape (basis vectors, orders): those matrices' diagonals in it.
    """
    grams = np.array([order.summing.T @ order.summing for order in orders])
    norms = np.abs(grams).sum(axis=2).max(axis=1)
    # Unequal weights keep the orders' eigenspaces apart.
    weights = np.sqrt(np.arange(2, len(grams) + 2)) / norms
    basis = np.linalg.eigh(np.tensordot(weights, grams, axes=1)).eigenvectors
    return basis, np.einsum("kij,ij->jk", grams @ basis, basis)


class _Precision:
    """W_k⁻¹ of one order, as diag(diagonal) + sign G G'.

    For a low-rank W_k the sign is −1, by the Woodbury identity. For a dense one the diagonal is 0
    and the sign is +1. `summing` is S_c, and `stand_in` replaces a zero variance.

    Attributes
    ----------
    diagonal : array of shape (series,)
    bottom_factor : array of shape (bottom series, rank)
        S_c' G.
    is_dense : bool
        Whether to work with S_c' W_k⁻¹ S_c as an array.
    """

    def __init__(self, summing: Sparse, part: StructuredMatrix, stand_in: float) -> None:
        self._summing = summing
        self._summing_transposed = summing.T.tocsr()
        n_series, n_bottom = summing.shape
        part = part.plus_diagonal(stand_in * (part.diagonal() == 0))
        if isinstance(part, DiagonalMatrix):
            part = LowRankMatrix(part.diagonal(), np.zeros((n_series, 1)))

        if isinstance(part, LowRankMatrix):
            if np.any(part.variances < _SMALLEST_INDEPENDENT_SHARE * part.diagonal()):
                raise SingularError
            self.diagonal = 1 / part.variances
            scaled = part.factor * self.diagonal[:, None]
            core_root = inverse_cholesky(np.eye(scaled.shape[1]) + part.factor.T @ scaled)
            self._factor = scaled @ core_root.T
            self._sign = -1.0
            self.is_dense = n_bottom <= LARGEST_DENSE_BOTTOM
        else:
            self.diagonal = np.zeros(n_series)
            # Larger sizes make the test for a singular matrix stricter.
            sizes = part.diagonal() / _SMALLEST_INDEPENDENT_SHARE
            self._factor = inverse_roots(part.to_dense(), sizes).T
            self._sign = 1.0
            self.is_dense = True
        self.bottom_factor = self._summing_transposed @ self._factor

    @cached_property
    def normal(self) -> Array:
        """S_c' W_k⁻¹ S_c, as an array of shape (bottom series, bottom series)."""
        diagonal = sparse_diagonal(self.diagonal)
        diagonal_part = dense(self._summing_transposed @ diagonal @ self._summing)
        return diagonal_part + self._sign * (self.bottom_factor @ self.bottom_factor.T)

    def times(self, columns: Array) -> Array:
        """Return W_k⁻¹ columns, of shape (series, k)."""
        weights = self._sign * (self._factor.T @ columns)
        return self.diagonal[:, None] * columns + self._factor @ weights

    def onto_bottom(self, columns: Array) -> Array:
        """Return S_c' W_k⁻¹ columns, from (series, k) to (bottom series, k)."""
        common = self.bottom_factor @ (self._sign * (self._factor.T @ columns))
        return self._summing_transposed @ (self.diagonal[:, None] * columns) + common

    def normal_times(self, bottom: Array) -> Array:
        """Return S_c' W_k⁻¹ S_c bottom, of shape (bottom series, k)."""
        if self.is_dense:
            return self.normal @ bottom
        return self.onto_bottom(self._summing @ bottom)


class _DenseSum:
    """Solves with Σ_k weights[k] S_c' W_k⁻¹ S_c, by dense Cholesky."""

    def __init__(self, precisions: list[_Precision], weights: Array) -> None:
        total = np.zeros(precisions[0].normal.shape)
        for weight, precision in zip(weights, precisions, strict=True):
            total += weight * precision.normal
        self._inverse_root = inverse_cholesky(total)

    def solve(self, rhs: Array) -> Array:
        return self._inverse_root.T @ (self._inverse_root @ rhs)


class _LowRankSum:
    """Solves with the same sum where every W_k is low-rank, so that it is S_c' D⁻¹ S_c − V V'.

    This is the Woodbury identity, on top of the sparse projection for the diagonal D.
    """

    def __init__(self, series: Constraints, precisions: list[_Precision], weights: Array) -> None:
        self._series = series
        used = np.flatnonzero(weights > 10.0**-_LOADING_DECIMALS)
        self._variances = 1 / np.sum([weights[k] * precisions[k].diagonal for k in used], axis=0)
        self._projection = SparseProjection(series, DiagonalMatrix(self._variances))
        self._factor = np.hstack([np.sqrt(weights[k]) * precisions[k].bottom_factor for k in used])

        core = np.eye(self._factor.shape[1])
        for chunk in chunks(len(core), series.n_nodes):
            core[:, chunk] -= self._factor.T @ self._solve_diagonal_part(self._factor[:, chunk])
        self._core_root = inverse_cholesky(core)

    def solve(self, rhs: Array) -> Array:
        projected = self._factor.T @ self._solve_diagonal_part(rhs)
        weights = self._core_root.T @ (self._core_root @ projected)
        return self._solve_diagonal_part(rhs + self._factor @ weights)

    def _solve_diagonal_part(self, rhs: Array) -> Array:
        """Multiply by (S_c' D⁻¹ S_c)⁻¹, which is the reconciled covariance of the bottom series."""
        bottom = self._series.bottom
        columns = np.zeros((self._series.n_nodes, rhs.shape[1]))
        columns[bottom] = self._variances[bottom, None] * rhs
        return self._projection.apply(columns)[bottom]


class SlotwiseProjection(Projection):
    """A separate cross-sectional projection for each part of W, which `project` makes.

    It serves where nothing must add up along time.
    """

    def __init__(
        self,
        constraints: KroneckerConstraints,
        covariance: SlotMatrix,
        project: Callable[[Constraints, StructuredMatrix], Projection],
    ) -> None:
        super().__init__(constraints, covariance)
        self._n_series = constraints.series.n_nodes
        self._width = constraints.time.n_nodes
        self._projections = [
            (slots, project(constraints.series, part)) for slots, part in slot_groups(covariance)
        ]
        self.singular = any(projection.singular for _, projection in self._projections)

    def apply(self, columns: Array) -> Array:
        maps = [(slots, projection.apply) for slots, projection in self._projections]
        return by_slots(maps, columns, self._width)

    def transposed(self, columns: Array) -> Array:
        maps = [(slots, projection.transposed) for slots, projection in self._projections]
        return by_slots(maps, columns, self._width)

    def variance(self) -> Array:
        variance = np.empty((self._n_series, self._width))
        for slots, projection in self._projections:
            variance[:, slots] = projection.variance()[:, None]
        return variance.ravel()

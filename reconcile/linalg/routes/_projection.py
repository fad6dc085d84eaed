"""The MinT projection M = I − W Q, where Q = C' (C W C')⁻¹ C, as an operator.

Each route subclasses `Projection`. Every `columns` here, in and out, has shape (nodes, k).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array, chunks, dense, row_squares, unit_columns
from reconcile.linalg._constraints import Constraints
from reconcile.linalg._factors import Operator
from reconcile.linalg.matrices._plain import StructuredMatrix


class Projection(ABC):
    """Moves columns to the nearest ones that add up, in the metric of W⁻¹.

    `make_projection` makes one. A route factorises in its constructor, and must implement `apply`
    and `transposed`. It may override the other methods, where its structure makes them quicker.

    Attributes
    ----------
    constraints : Constraints
    covariance : StructuredMatrix
        W, among the `known` nodes.
    known : slice, or boolean array of shape (nodes,)
        The nodes that have a forecast.
    singular : bool
        Whether C W C' had no inverse, so that this is the limit for W + εI.
    """

    singular = False
    known: Array | slice = slice(None)

    def __init__(self, constraints: Constraints, covariance: StructuredMatrix) -> None:
        self.constraints = constraints
        self.covariance = covariance

    @abstractmethod
    def apply(self, columns: Array) -> Array:
        """Return M @ columns, summed up from the bottom."""

    @abstractmethod
    def transposed(self, columns: Array) -> Array:
        """Return M' @ columns."""

    def base_variances(self) -> Array:
        """Return the variance of each node before reconciliation."""
        return self.covariance.diagonal()

    def covariance_times(self, columns: Array) -> Array:
        """Multiply by the reconciled covariance M W M', which equals M W."""
        return self.apply(self.covariance @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        """Return a function that multiplies by the block of M W at some positions."""
        return block_of(self.covariance_times, self.constraints.n_nodes, nodes)

    def precision_among(self, nodes: Array) -> Operator | None:
        """Return a function that multiplies by a block of Q, or None if that is not quick."""
        return None

    def variance(self) -> Array:
        """Return the diagonal of M W M'. This general form costs a solve per bottom node."""
        n_nodes = self.constraints.n_nodes
        bottom = self.constraints.bottom
        summing = self.constraints.summing.tocsc()
        variance = np.zeros(n_nodes)
        # A node's variance is the weighted sum of its covariances with its leaves.
        for chunk in chunks(len(bottom), n_nodes):
            with_leaves = self.covariance_times(unit_columns(n_nodes, bottom[chunk]))
            variance += summing[:, chunk].multiply(with_leaves).sum(axis=1)
        return np.maximum(variance, 0.0)


class RegularProjection(Projection):
    """A projection that can multiply by Q, so that a low-rank term can be added on top of it."""

    @abstractmethod
    def precision_times(self, columns: Array) -> Array:
        """Return Q @ columns."""

    def transposed(self, columns: Array) -> Array:
        return columns - self.precision_times(self.covariance @ columns)

    def gram(self, factor: Array) -> Array:
        """Return F' Q F, of shape (rank, rank), for a factor F of shape (nodes, rank)."""
        n_nodes, rank = factor.shape
        gram = np.empty((rank, rank))
        for chunk in chunks(rank, n_nodes):
            gram[:, chunk] = factor.T @ self.precision_times(dense(factor[:, chunk]))
        return gram


class IdentityProjection(Projection):
    """The projection where there are no constraints."""

    def apply(self, columns: Array) -> Array:
        return columns.copy()

    def transposed(self, columns: Array) -> Array:
        return columns.copy()

    def variance(self) -> Array:
        return self.covariance.diagonal()


def propagated_variance(linear_map: Callable[[Array], Array], errors: StructuredMatrix) -> Array:
    """Return the diagonal of M V M', in bounded memory.

    `linear_map` multiplies (nodes, k) columns by any square M, and `errors` is V.
    """
    n_nodes = errors.shape[0]
    variance = np.zeros(n_nodes)
    for root in errors.roots():
        if not isinstance(root, np.ndarray):
            root = root.tocsc()
        for chunk in chunks(root.shape[1], n_nodes):
            variance += row_squares(linear_map(dense(root[:, chunk])))
    return variance


def block_of(operator: Operator, size: int, nodes: Array) -> Operator:
    """Return the block of a (size, size) operator whose rows and columns are at `nodes`."""

    def times(columns: Array) -> Array:
        padded = np.zeros((size, columns.shape[1]))
        padded[nodes] = columns
        return operator(padded)[nodes]

    return times

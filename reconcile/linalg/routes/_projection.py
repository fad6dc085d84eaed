"""The MinT projection M = I − W C' (C W C')⁻¹ C, as an operator. Routes subclass this."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from reconcile.linalg._arrays import Array, chunks, dense, row_squares, unit_columns
from reconcile.linalg.factors._conjugate_gradients import Operator
from reconcile.linalg.matrices._plain import StructuredMatrix
from reconcile.linalg.sums._constraints import Constraints


class Projection(ABC):
    """Moves columns to the nearest ones that add up, in the metric of W⁻¹.

    `singular` says that C W C' had no inverse, so that this is the limit for W + εI.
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
        return self.covariance.diagonal()

    def covariance_times(self, columns: Array) -> Array:
        """Multiply by the reconciled covariance M W M', which equals M W."""
        return self.apply(self.covariance @ columns)

    def covariance_among(self, nodes: Array) -> Operator:
        """Return what multiplies by the block of M W at some nodes, for repeated use."""
        return on_some(self.covariance_times, self.constraints.n_nodes, nodes)

    def precision_among(self, nodes: Array) -> Operator | None:
        """The same for Q = C' (C W C')⁻¹ C, on the routes where that is quick."""
        return None

    def variance(self) -> Array:
        """Return the diagonal of M W M'. This general form costs a solve per bottom node."""
        n_nodes, bottom = self.constraints.n_nodes, self.constraints.bottom
        summing = self.constraints.summing.tocsc()
        variance = np.zeros(n_nodes)
        for part in chunks(len(bottom), n_nodes):
            with_bottom = self.covariance_times(unit_columns(n_nodes, bottom[part]))
            variance += summing[:, part].multiply(with_bottom).sum(axis=1)
        return np.maximum(variance, 0.0)


class RegularProjection(Projection):
    """A projection that exposes its multipliers, so that a low-rank term can be added on top."""

    @abstractmethod
    def pull(self, columns: Array) -> Array:
        """Return Q @ columns, where Q = C' (C W C')⁻¹ C."""

    def transposed(self, columns: Array) -> Array:
        return columns - self.pull(self.covariance @ columns)

    def gram(self, factor: Array) -> Array:
        """Return factor' Q factor."""
        rank = factor.shape[1]
        gram = np.empty((rank, rank))
        for part in chunks(rank, factor.shape[0]):
            gram[:, part] = factor.T @ self.pull(dense(factor[:, part]))
        return gram


class IdentityProjection(Projection):
    """The projection where there are no constraints."""

    def apply(self, columns: Array) -> Array:
        return columns.copy()

    transposed = apply

    def variance(self) -> Array:
        return self.covariance.diagonal()


def propagated_variance(linear_map: Callable[[Array], Array], errors: StructuredMatrix) -> Array:
    """Return the diagonal of M V M' for any linear map M, in bounded memory."""
    n_nodes = errors.shape[0]
    variance = np.zeros(n_nodes)
    for root in errors.roots():
        columns = root if isinstance(root, np.ndarray) else root.tocsc()
        for part in chunks(root.shape[1], n_nodes):
            variance += row_squares(linear_map(dense(columns[:, part])))
    return variance


def on_some(operator: Operator, size: int, nodes: Array) -> Operator:
    """Return the block of an operator at some of its rows and columns."""

    def times(columns: Array) -> Array:
        full = np.zeros((size, columns.shape[1]))
        full[nodes] = columns
        return operator(full)[nodes]

    return times

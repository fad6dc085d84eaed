"""Ways to write the map bottom = G base + d in terms of free parameters.

G has shape (bottom, nodes), and d has shape (bottom,). The parameters have no units, so that one
learning rate suits all data, and they start at MinT.
"""

from abc import ABC, abstractmethod

import numpy as np

from reconcile.linalg import Array, Constraints, reciprocal

# Of the largest eigenvalue. A step may make W indefinite, and this keeps it safely invertible.
_SMALLEST_EIGENVALUE = 1e-8


class Parameterization(ABC):
    """Turns parameters into G and d, and a gradient in those into one in the parameters.

    `ScoreOptimalReconciler` makes one, from the `constraints` C y = 0 and a positive definite
    `covariance` of shape (nodes, nodes).

    Attributes
    ----------
    start : array
        The parameters that give the MinT weights for `covariance`.
    """

    start: Array

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        self._bottom = constraints.bottom
        self._deviations = np.sqrt(covariance.diagonal())
        self._bottom_deviations = self._deviations[self._bottom]
        self._correlation = covariance / np.outer(self._deviations, self._deviations)
        # C for nodes that are measured in deviations, and what takes their G to the data's units.
        self._scaled_constraints = constraints.dense_matrix * self._deviations
        self._to_units = self._bottom_deviations[:, None] / self._deviations

    @abstractmethod
    def weights(self, parameters: Array) -> tuple[Array, Array]:
        """Return G and d."""

    @abstractmethod
    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        """Turn a gradient in G and d into one in the parameters."""

    def repaired(self, parameters: Array) -> Array:
        """Return the nearest valid parameters."""
        return parameters

    def _mint(self, covariance: Array) -> tuple[Array, Array]:
        """Return MinT's G and P = C' (C W C')⁻¹ C, for nodes that are measured in deviations.

        G is the bottom rows of I − W P.
        """
        constraints = self._scaled_constraints
        gap_covariance = constraints @ covariance @ constraints.T
        pull = constraints.T @ np.linalg.solve(gap_covariance, constraints)
        projection = np.eye(len(covariance)) - covariance @ pull
        return projection[self._bottom], pull


class ByCovariance(Parameterization):
    """MinT with a free positive definite W. The parameters are W, of shape (nodes, nodes)."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self.start = self._correlation

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        weights, _ = self._mint(_symmetric(parameters))
        return weights * self._to_units, np.zeros(len(self._bottom))

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        # A change dW changes G by −G dW P.
        weights, pull = self._mint(_symmetric(parameters))
        return -_symmetric(weights.T @ (by_weights * self._to_units) @ pull)

    def repaired(self, parameters: Array) -> Array:
        eigenvalues, eigenvectors = np.linalg.eigh(parameters)
        eigenvalues = np.maximum(eigenvalues, _SMALLEST_EIGENVALUE * eigenvalues[-1])
        return (eigenvectors * eigenvalues) @ eigenvectors.T


class ByCholesky(ByCovariance):
    """MinT with W = L L'. The parameters are the lower triangle L, of shape (nodes, nodes)."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self.start = np.linalg.cholesky(self._correlation)
        self._is_free = np.tri(len(covariance), dtype=bool)

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        root = self.repaired(parameters)
        return super().weights(root @ root.T)

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        root = self.repaired(parameters)
        by_covariance = super().gradient(root @ root.T, by_weights, by_intercept)
        return 2 * by_covariance @ root * self._is_free

    def repaired(self, parameters: Array) -> Array:
        return np.where(self._is_free, parameters, self.start)


class ByNormalizedCholesky(ByCholesky):
    """Like `ByCholesky` with the first variance fixed, since the scale of W does not matter."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self._is_free[0, 0] = False


class ByWeights(Parameterization):
    """MinT plus free multiples of some features of the base forecasts.

    The features are the gaps C base. Those are zero for forecasts that add up, so G S = I holds.

    With `past` base forecasts and actuals, each of shape (rows, nodes), MinT's bottom forecasts and
    a constant are features too, which allows any affine map. The constant starts at MinT's mean
    error.

    The parameters have shape (bottom, features). Each feature is a row of nodes + 1 numbers: its
    weights on the base forecasts, and its constant. All are scaled to a variance of about 1.
    """

    def __init__(
        self, constraints: Constraints, covariance: Array, past: tuple[Array, Array] | None = None
    ) -> None:
        super().__init__(constraints, covariance)
        self._mint_weights = self._mint(self._correlation)[0] * self._to_units
        self._features = self._gap_features(constraints)
        if past is None:
            self.start = np.zeros((len(self._bottom), len(self._features)))
            return

        base, actual = past
        bottom_forecasts = base @ self._mint_weights.T
        constant = np.zeros(len(covariance) + 1)
        constant[-1] = 1.0
        bottom_features = self._bottom_features(bottom_forecasts)
        self._features = np.vstack([self._features, bottom_features, constant])
        mean_errors = (actual[:, self._bottom] - bottom_forecasts).mean(axis=0)
        self.start = np.zeros((len(self._bottom), len(self._features)))
        self.start[:, -1] = mean_errors / self._bottom_deviations

    def _gap_features(self, constraints: Constraints) -> Array:
        """Return the gaps, made uncorrelated, as features of shape (sums, nodes + 1)."""
        scaled = self._scaled_constraints
        gap_covariance = scaled @ self._correlation @ scaled.T
        whitening = np.linalg.inv(np.linalg.cholesky(gap_covariance))
        return np.pad(whitening @ constraints.dense_matrix, ((0, 0), (0, 1)))

    def _bottom_features(self, past_forecasts: Array) -> Array:
        """Return MinT's bottom forecasts, centred, as features of shape (bottom, nodes + 1)."""
        centred = np.column_stack([self._mint_weights, -past_forecasts.mean(axis=0)])
        # A draw varies with its forecast, and with its error.
        deviations = np.hypot(past_forecasts.std(axis=0), self._bottom_deviations)
        return centred * reciprocal(deviations)[:, None]

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        change = self._bottom_deviations[:, None] * parameters @ self._features
        return self._mint_weights + change[:, :-1], change[:, -1]

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        by_change = np.column_stack([by_weights, by_intercept])
        return self._bottom_deviations[:, None] * by_change @ self._features.T


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2

"""Ways to write the map bottom = G base + d. Parameters have no units, and start at MinT."""

from abc import ABC, abstractmethod

import numpy as np

from reconcile.linalg import Array, Constraints, reciprocal


class Parameterization(ABC):
    """`start` gives the MinT weights for `covariance`, which must be positive definite."""

    start: Array

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        self._deviations = np.sqrt(covariance.diagonal())
        self._correlation = covariance / np.outer(self._deviations, self._deviations)
        self._bottom = constraints.bottom
        self._sums = constraints.dense_matrix * self._deviations
        self._units = self._deviations[self._bottom, None] / self._deviations

    @abstractmethod
    def weights(self, parameters: Array) -> tuple[Array, Array]:
        """Return G and d."""

    @abstractmethod
    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        """Turn a gradient in G and d into one in the parameters."""

    def repaired(self, parameters: Array) -> Array:
        """Return the nearest valid parameters."""
        return parameters

    def _mint(self, scaled: Array) -> tuple[Array, Array]:
        """Return G and C' (C W C')⁻¹ C, for nodes in standard deviations."""
        pull = self._sums.T @ np.linalg.solve(self._sums @ scaled @ self._sums.T, self._sums)
        return (np.eye(len(scaled)) - scaled @ pull)[self._bottom], pull


class ByCovariance(Parameterization):
    """MinT with a free positive definite W."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self.start = self._correlation

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        scaled = (parameters + parameters.T) / 2
        return self._mint(scaled)[0] * self._units, np.zeros(len(self._bottom))

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        weights, pull = self._mint((parameters + parameters.T) / 2)
        gradient = weights.T @ (by_weights * self._units) @ pull
        return -(gradient + gradient.T) / 2

    def repaired(self, parameters: Array) -> Array:
        values, vectors = np.linalg.eigh(parameters)
        return (vectors * np.maximum(values, 1e-8 * values[-1])) @ vectors.T


class ByCholesky(ByCovariance):
    """MinT with W = L L', for a free lower triangle L."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self.start = np.linalg.cholesky(self._correlation)
        self.free = np.tri(len(covariance))

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        return super().weights(self._product(parameters))

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        by_covariance = super().gradient(self._product(parameters), by_weights, by_intercept)
        return 2 * by_covariance @ self.repaired(parameters) * self.free

    def repaired(self, parameters: Array) -> Array:
        return np.where(self.free, parameters, self.start)

    def _product(self, parameters: Array) -> Array:
        root = self.repaired(parameters)
        return root @ root.T


class ByNormalizedCholesky(ByCholesky):
    """The same with the first variance held fixed, since the scale of W does not matter."""

    def __init__(self, constraints: Constraints, covariance: Array) -> None:
        super().__init__(constraints, covariance)
        self.free[0, 0] = 0.0


class ByWeights(Parameterization):
    """MinT plus multiples of the gaps C base, which keeps G S = I.

    With `past` forecasts and actuals, also multiples of the bottom forecasts and a constant: any
    affine map. The constant starts at their mean difference.
    """

    def __init__(
        self, constraints: Constraints, covariance: Array, past: tuple[Array, Array] | None = None
    ) -> None:
        super().__init__(constraints, covariance)
        self._mint_weights = self._mint(self._correlation)[0] * self._units
        whiten = np.linalg.inv(np.linalg.cholesky(self._sums @ self._correlation @ self._sums.T))
        self._features = np.pad(whiten @ constraints.dense_matrix, ((0, 0), (0, 1)))
        if past is not None:
            bottom = past[0] @ self._mint_weights.T
            centred = np.column_stack([self._mint_weights, -bottom.mean(axis=0)])
            scale = reciprocal(np.hypot(bottom.std(axis=0), self._deviations[self._bottom]))
            constant = np.eye(len(covariance) + 1)[-1]
            self._features = np.vstack([self._features, centred * scale[:, None], constant])
        self.start = np.zeros((len(self._bottom), len(self._features)))
        if past is not None:
            bias = (past[1][:, self._bottom] - bottom).mean(axis=0)
            self.start[:, -1] = bias / self._deviations[self._bottom]

    def weights(self, parameters: Array) -> tuple[Array, Array]:
        change = self._deviations[self._bottom, None] * parameters @ self._features
        return self._mint_weights + change[:, :-1], change[:, -1]

    def gradient(self, parameters: Array, by_weights: Array, by_intercept: Array) -> Array:
        by_change = np.column_stack([by_weights, by_intercept])
        return self._deviations[self._bottom, None] * by_change @ self._features.T

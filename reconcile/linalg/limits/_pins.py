"""Holds chosen nodes at chosen values, on top of any projection.

With R the reconciled covariance, the nearest forecasts that meet pins p are centre + R μ, where μ
is zero off the pins and R[p, p] μ[p] closes their gaps. R is only ever multiplied by.

A tiny ridge lets pins repeat each other. Pins that conflict get huge multipliers, whose signs say
which to release. The caller's refinement removes the ridge's bias.
"""

import numpy as np

from reconcile.linalg._arrays import Array, chunks, equal_rows, reciprocal, unit_columns
from reconcile.linalg.factors._conjugate_gradients import Operator, conjugate_gradients
from reconcile.linalg.routes._projection import Projection, on_some

LARGEST_DIRECT = 3000
FEW_PINS = 100  # Computing their columns of R costs no more than one iterative solve.
_AFFORDABLE_ENTRIES = 30_000_000
_MAX_ITER = 500
_DIRECT_RIDGE, _ITERATIVE_RIDGE = 1e-12, 1e-10


class Pins:
    """Solves for the multipliers μ. It caches part of R, so each call makes its own."""

    def __init__(self, projection: "Projection | Subset") -> None:
        self.projection = projection
        self.variances = projection.base_variances()
        self._nodes = np.zeros(0, dtype=np.intp)
        self._block = np.zeros((0, 0))

    def multipliers(self, pinned: Array, gaps: Array, accuracy: float) -> Array:
        """Return the μ that moves the `pinned` entries of each column by `gaps`.

        A column for which no μ was found is NaN.
        """
        new = np.setdiff1d(np.flatnonzero(pinned.any(axis=1)), self._nodes, assume_unique=True)
        count = len(new) + len(self._nodes)
        affordable = (
            len(new) <= FEW_PINS
            or count * self.projection.constraints.n_nodes <= _AFFORDABLE_ENTRIES
        )
        if count > LARGEST_DIRECT or not affordable:
            return self._iterative(pinned, gaps, accuracy)
        self._extend(new)
        result = np.zeros(gaps.shape)
        among_known = np.ascontiguousarray(pinned[self._nodes].T)
        for group in equal_rows(among_known):
            if len(at := np.flatnonzero(among_known[group[0]])):
                entries = np.ix_(self._nodes[at], group)
                result[entries] = self._direct(at, gaps[entries])
        return result

    def _extend(self, new: Array) -> None:
        if not len(new):
            return
        old, n_nodes = len(self._nodes), len(self.variances)
        self._nodes = np.concatenate([self._nodes, new])
        self._block = np.pad(self._block, (0, len(new)))
        added = self._block[:, old:]
        for part in chunks(len(new), 8 * n_nodes):
            columns = self.projection.covariance_times(unit_columns(n_nodes, new[part]))
            added[:, part] = columns[self._nodes]
        self._block[old:, :old] = added[:old].T

    def _direct(self, at: Array, gaps: Array) -> Array:
        block = self._block[at][:, at]
        own = np.maximum(block.diagonal(), 0.0) + 1e-2 * self.variances[self._nodes[at]]
        scale = reciprocal(np.sqrt(own))[:, None]
        block *= scale * scale.T
        block[np.diag_indices_from(block)] += _DIRECT_RIDGE
        return scale * np.linalg.solve(block, scale * gaps)

    def _iterative(self, pinned: Array, gaps: Array, accuracy: float) -> Array:
        nodes = np.flatnonzero(pinned.any(axis=1))
        mask = pinned[nodes]
        weights = mask * reciprocal(self.variances[nodes])[:, None]
        full, ridge = np.zeros(gaps.shape), _ITERATIVE_RIDGE * self.variances[nodes, None]
        covariance = self.projection.covariance_among(nodes)

        def times(values: Array) -> Array:
            return covariance(values) * mask + ridge * values

        rhs = np.where(mask, gaps[nodes], 0.0)
        solution, converged = conjugate_gradients(times, weights.__mul__, rhs, _MAX_ITER, accuracy)
        full[nodes], full[:, ~converged] = solution, np.nan
        return full


class Subset:
    """What pins need of a projection, for some of its nodes alone."""

    def __init__(self, projection: Projection, nodes: Array) -> None:
        self.constraints, self._variances = (
            projection.constraints,
            projection.base_variances()[nodes],
        )
        self.covariance_times = projection.covariance_among(nodes)

    def base_variances(self) -> Array:
        return self._variances

    def covariance_among(self, nodes: Array) -> Operator:
        return on_some(self.covariance_times, len(self._variances), nodes)

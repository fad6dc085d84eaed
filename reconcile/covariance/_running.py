"""Each node's variance as running sums, which take new rows without the old ones."""

from typing import NamedTuple

import numpy as np

from reconcile._frames import is_dask, require_no_infinity
from reconcile.covariance._forgetting import weights_by_age
from reconcile.covariance._moments import CONSTANT_BELOW, Moments, centred_freedom, node_moments
from reconcile.linalg import Array, by_chunk, chunks, reciprocal

# A node whose rows weigh less than this in all has none left. Squared weights would soon underflow.
_FORGOTTEN = 1e-100


class RunningMoments(NamedTuple):
    """Weighted sums over the rows that each node has. The arrays have shape (nodes,).

    Attributes
    ----------
    weights, squared_weights : arrays
        The sums of the rows' weights, and of their squares. Without a half-life both are counts.
    means : array
        The weighted means if `centre` is set, and else zero.
    squares : array
        The weighted sums of squares around those means.
    centre : bool
    half_life : float or None
    """

    weights: Array
    squared_weights: Array
    means: Array
    squares: Array
    centre: bool
    half_life: float | None

    @staticmethod
    def of(residuals: Array, centre: bool, half_life: float | None) -> "RunningMoments":
        """Return the sums of (rows, nodes) residuals, which may be a Dask array."""
        n_rows, n_nodes = residuals.shape
        if not centre and half_life is None and not is_dask(residuals):
            squares, counts = node_moments(residuals, centre=False)
            means = np.zeros(n_nodes)
            return RunningMoments(counts, counts.copy(), means, squares, centre, half_life)

        row_weights = weights_by_age(n_rows, half_life)
        if row_weights is None:
            row_weights = np.ones(n_rows)
        sums = np.empty((4, n_nodes))
        if is_dask(residuals):
            by_nodes = by_chunk(residuals.T, _sums_of_chunk, lambda _: (row_weights, centre))
            for nodes, chunk_sums in by_nodes:
                sums[:, nodes] = chunk_sums
        else:
            for nodes in chunks(n_nodes, n_rows):
                sums[:, nodes] = _sums(residuals[:, nodes], row_weights, centre)
        return RunningMoments(sums[0], sums[1], sums[2], sums[3], centre, half_life)

    def followed_by(self, residuals: Array) -> "RunningMoments":
        """Return the sums after more (rows, nodes) residuals, by the update of Chan and others."""
        new = RunningMoments.of(residuals, self.centre, self.half_life)
        decay = 1.0
        if self.half_life is not None:
            decay = 0.5 ** (len(residuals) / self.half_life)
        old_weights = decay * self.weights
        old_weights[old_weights < _FORGOTTEN] = 0.0
        weights = old_weights + new.weights
        new_share = new.weights * reciprocal(weights)
        shift = new.means - self.means
        between = shift**2 * old_weights * new_share
        return self._replace(
            weights=weights,
            squared_weights=decay**2 * self.squared_weights + new.squared_weights,
            means=np.where(old_weights > 0, self.means + new_share * shift, new.means),
            squares=decay * self.squares + new.squares + between,
        )

    def moments(self) -> Moments:
        """Return the sums of squares, and what to divide them by."""
        weights = np.where(self.weights < _FORGOTTEN, 0.0, self.weights)
        if not self.centre:
            return Moments(self.squares, weights)
        is_constant = self.squares < CONSTANT_BELOW * weights * self.means**2
        squares = np.where(is_constant, 0.0, self.squares)
        return Moments(squares, centred_freedom(weights, self.squared_weights))


def _sums_of_chunk(chunk: Array, settings: tuple[Array, bool]) -> Array:
    """Return `_sums` for a Dask worker's (nodes, rows) chunk."""
    require_no_infinity(chunk.T, "A chunk of the residuals")
    return _sums(chunk.T, *settings)


def _sums(residuals: Array, row_weights: Array, centre: bool) -> Array:
    """Return the four arrays of `RunningMoments` for (rows, nodes) residuals, as (4, nodes)."""
    is_observed = ~np.isnan(residuals)
    errors = np.where(is_observed, residuals, 0.0)
    weights = row_weights @ is_observed
    means = np.zeros(len(weights))
    if centre:
        means = row_weights @ errors / np.maximum(weights, _FORGOTTEN)
        errors -= means * is_observed
    return np.array([weights, row_weights**2 @ is_observed, means, row_weights @ errors**2])

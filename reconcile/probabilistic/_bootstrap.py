"""Forecast distributions from resampled residuals."""

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import require_count
from reconcile._typing import Seed
from reconcile._validation import Batch, History
from reconcile.covariance import borrowed, node_moments
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, has_gaps, map_rows
from reconcile.probabilistic._sampling import SamplingWrapper


class BootstrapReconciler(SamplingWrapper):
    """Adds whole rows of past residuals to the base forecasts, and reconciles each draw.

    Whole rows keep the dependence across nodes, and blocks of consecutive rows that over time.
    A missing residual is drawn from the same node's other rows.

    Parameters
    ----------
    reconciler : reconciler
    block_length : int, optional
        How many consecutive rows are drawn together; by default as many as are forecast. Blocks
        wrap around the end of the history, so that every row is equally likely.
    n_samples : int
        The number of draws, where quantiles need them: with limits, or missing values.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : the fitted reconciler
    """

    def __init__(
        self,
        reconciler: BaseEstimator,
        *,
        block_length: int | None = None,
        n_samples: int = 1000,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.block_length = block_length
        self.n_samples = n_samples
        self.random_state = random_state

    def _calibrate(self, history: History) -> None:
        if self.block_length is not None:
            require_count("block_length", self.block_length)
        self._pool = ResidualPool(self._fit_reconciler(history), self.hierarchy_)

    def _errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        size, n_rows = len(self._pool.rows), len(batch.values)
        block, step = np.divmod(np.arange(n_rows), min(self.block_length or n_rows, size))
        starts = rng.integers(size, size=(count, block[-1] + 1))
        return self._pool.take((starts[:, block] + step) % size, rng)

    def _exact_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        if has_gaps(self._pool.rows):
            return None
        # Weibull's positions give a new error the chance that was asked for, even from few rows.
        errors = map_rows(self.apply_map, self._pool.rows)
        return np.quantile(errors, probabilities, axis=0, method="weibull")[:, None]


class ResidualPool:
    """Rows of residuals to draw from, with their gaps filled afresh each time."""

    def __init__(self, residuals: Array, hierarchy: Hierarchy) -> None:
        self._deviations = np.sqrt(borrowed(node_moments(residuals, False).variances, hierarchy))
        self.rows = residuals[~np.isnan(residuals).all(axis=1)]
        self._counts = (~np.isnan(self.rows)).sum(axis=0)
        self._observed = np.sort(self.rows, axis=0) if has_gaps(self.rows) else None  # NaN is last.

    def take(self, rows: Array, rng: np.random.Generator) -> Array:
        errors = self.rows[rows]
        if self._observed is not None:
            missing = np.isnan(errors)
            nodes = np.nonzero(missing)[-1]
            own = self._observed[rng.integers(np.maximum(self._counts[nodes], 1)), nodes]
            invented = self._deviations[nodes] * rng.standard_normal(len(nodes))
            errors[missing] = np.where(self._counts[nodes] > 0, own, invented)
        return errors

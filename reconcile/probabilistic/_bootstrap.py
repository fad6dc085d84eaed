"""Forecast distributions from resampled residuals."""

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import require_count
from reconcile._steps import STD, Batch, History
from reconcile._typing import Seed, Splitter
from reconcile.linalg import Array, has_gaps, map_rows, reciprocal
from reconcile.probabilistic._added_errors import AddedErrors
from reconcile.probabilistic._error_table import (
    ErrorTable,
    ResidualPool,  # Format 1 looks for it here.
    root_mean_squares,
)
from reconcile.probabilistic._held_out import held_out


class BootstrapReconciler(AddedErrors):
    """Adds intervals and draws to a reconciler, by resampling its errors on held-out rows.

    A draw is the reconciled forecast plus one past row of errors. Whole rows keep the dependence
    across nodes, and blocks of consecutive rows keep the dependence over time. A missing error is
    drawn from the same node's other rows. Without limits, quantiles need no draws: of a node's n
    sorted errors, the quantile at p is the one at the position p (n + 1). So an interval stops
    at the largest errors seen, and one of 90% needs 19 rows.

    Base forecasts have shape (rows, nodes), and draws (draws, rows, nodes). It takes `std=`, as
    `GaussianReconciler` does.

    Parameters
    ----------
    reconciler : reconciler
        The method that gives the point forecasts, such as a `MinTReconciler`.
    cv : int, splitter or None
        The blocks of rows to hold out in turn. None adds the residuals to the base forecasts and
        reconciles each draw, as in the source. That is far too narrow with more nodes than rows.
    block_length : int, optional
        How many consecutive rows are drawn together; by default as many as are forecast. Blocks
        wrap around the end of the history, so that every row is equally likely.
    n_samples : int
        The number of draws, where quantiles need them, as with limits.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : reconciler
        A copy of `reconciler`, fitted on all rows.

    References
    ----------
    Gamakumara (2019), Probabilistic forecasts for hierarchical time series.

    Examples
    --------
    >>> from reconcile import MinTReconciler
    >>> from reconcile.datasets import make_retail
    >>> data = make_retail()
    >>> bootstrap = BootstrapReconciler(MinTReconciler(data.hierarchy)).fit(data.residuals)
    >>> draws = bootstrap.sample(data.base, 100, random_state=0)
    >>> draws.shape
    (100, 28, 60)
    >>> data.hierarchy.incoherence(draws[0]) < 1e-9
    True
    """

    _pool: ResidualPool  # The base residuals, which are resampled if no errors were held out.

    def __init__(
        self,
        reconciler: BaseEstimator,
        *,
        cv: Splitter | None = 5,
        block_length: int | None = None,
        n_samples: int = 1000,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.cv = cv
        self.block_length = block_length
        self.n_samples = n_samples
        self.random_state = random_state

    def _calibrate(self, history: History) -> None:
        if self.block_length is not None:
            require_count("block_length", self.block_length)
        residuals = self._fit_reconciler(history)
        self._pool = ResidualPool(residuals, self.hierarchy_)
        self._held_out = held_out(self.reconciler_, history, self.cv)

    def _picks(self, count: int, n_rows: int, rng: np.random.Generator) -> Array:
        """Return the past row for each draw and row, in blocks that start at random."""
        n_past = len(self._pool.rows)
        block_length = min(self.block_length or n_rows, n_past)
        block, place_in_block = np.divmod(np.arange(n_rows), block_length)
        starts = rng.integers(n_past, size=(count, block[-1] + 1))
        return (starts[:, block] + place_in_block) % n_past

    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        return table.whole[picks % len(table.whole)]

    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        errors = table.known
        if not table.counts.all():
            errors = np.where(table.counts, table.known, table.whole)
        ordered = np.sort(errors, axis=0)  # NaN is last.
        counts = np.where(table.counts > 0, table.counts, len(ordered))
        # Weibull's positions give a new error the chance that was asked for, even from few rows.
        positions = np.clip(probabilities[:, None] * (counts + 1), 1, counts) - 1
        below = positions.astype(np.intp)
        above = np.minimum(below + 1, counts - 1)
        low = np.take_along_axis(ordered, below, axis=0)
        high = np.take_along_axis(ordered, above, axis=0)
        return low + (positions - below) * (high - low)

    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self._pool.take(self._picks(count, len(batch.values), rng), rng)
        std = batch.get(STD)
        if std is None:
            return errors
        usual = root_mean_squares(self._pool.rows)
        never_erred = usual == 0
        errors *= np.where(np.isnan(std) | never_erred, 1.0, std * reciprocal(usual))
        # A node that never erred has nothing to scale, so it gets Gaussian errors.
        return errors + np.nan_to_num(std) * never_erred * rng.standard_normal(errors.shape)

    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        if has_gaps(self._pool.rows) or STD.name in batch.options:
            return None
        errors = map_rows(self.apply_map, self._pool.rows)
        return np.quantile(errors, probabilities, axis=0, method="weibull")[:, None]

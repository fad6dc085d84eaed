"""Forecast distributions from resampled residuals."""

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._messages import require_count, warn
from reconcile._typing import Seed, Splitter
from reconcile._validation import STD, Batch, History
from reconcile.linalg import Array, has_gaps, map_rows, reciprocal
from reconcile.probabilistic._added_errors import AddedErrors
from reconcile.probabilistic._error_table import ErrorTable, root_mean_squares
from reconcile.probabilistic._held_out import held_out
from reconcile.probabilistic._pool import ResidualPool  # Format 1 stored it under this module.


class BootstrapReconciler(AddedErrors):
    """Adds whole rows of the errors that the reconciler made on held-out rows.

    Whole rows keep the dependence across nodes, and blocks of consecutive rows that over time.
    A missing error is drawn from the same node's other rows. It takes `std=`, as
    `GaussianReconciler` does.

    Parameters
    ----------
    reconciler : reconciler
    cv : int, splitter or None
        The blocks of rows to hold out in turn. None adds the residuals to the base forecasts and
        reconciles each draw, which is far too narrow with more nodes than rows.
    block_length : int, optional
        How many consecutive rows are drawn together; by default as many as are forecast. Blocks
        wrap around the end of the history, so that every row is equally likely.
    n_samples : int
        The number of draws, where quantiles need them, as with limits.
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
        self._pool = ResidualPool(self._fit_reconciler(history), self.hierarchy_)
        self._held_out = held_out(self.reconciler_, history, self.cv)

    def _picks(self, count: int, n_rows: int, rng: np.random.Generator) -> Array:
        size = len(self._pool.rows)
        block, step = np.divmod(np.arange(n_rows), min(self.block_length or n_rows, size))
        return (rng.integers(size, size=(count, block[-1] + 1))[:, block] + step) % size

    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        return table.whole[picks % len(table.whole)]

    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        # Weibull's positions give a new error the chance that was asked for, even from few rows.
        errors = (
            table.known if table.counts.all() else np.where(table.counts, table.known, table.whole)
        )
        ordered = np.sort(errors, axis=0)  # NaN is last.
        counts = np.where(table.counts > 0, table.counts, len(ordered))
        below, share = np.divmod(np.clip(probabilities[:, None] * (counts + 1), 1, counts) - 1, 1)
        low, high = (
            np.take_along_axis(ordered, np.minimum(at, counts - 1).astype(np.intp), axis=0)
            for at in (below, below + 1)
        )
        return low + share * (high - low)

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        tail, size = np.minimum(probabilities, 1 - probabilities).min(), len(self._pool.rows)
        if tail * (size + 1) < 1 - 1e-9:
            warn(
                f"A tail of {tail:.3g} takes {int(np.ceil(1 / tail - 1 - 1e-9)):,} rows of "
                f"errors, and there are {size:,}, so the interval stops at the largest seen. Pass "
                "more rows, or use GaussianReconciler."
            )
        return super()._quantiles(batch, probabilities)

    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        errors = self._pool.take(self._picks(count, len(batch.values), rng), rng)
        if (std := batch.get(STD)) is None:
            return errors
        usual = root_mean_squares(self._pool.rows)
        errors *= np.where(np.isnan(std) | (usual == 0), 1.0, std * reciprocal(usual))
        return errors + np.nan_to_num(std) * (usual == 0) * rng.standard_normal(errors.shape)

    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        if has_gaps(self._pool.rows) or STD.name in batch.options:
            return None
        errors = map_rows(self.apply_map, self._pool.rows)
        return np.quantile(errors, probabilities, axis=0, method="weibull")[:, None]

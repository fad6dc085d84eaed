"""Distributions that are the forecasts plus drawn errors."""

from abc import abstractmethod

import numpy as np

from reconcile._messages import require_count, silenced, with_progress
from reconcile._steps import Batch, History
from reconcile.linalg import Array, Mask, chunks
from reconcile.metrics import column_means
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._held_out import HeldOut
from reconcile.probabilistic._wrapper import (
    COPIES_FOR_LIMITS,
    DrawingWrapper,
    chunk_size,
    generator,
    memory_for_mixtures,
)
from reconcile.reconcilers import fit_inner

# The peaks of memory. tests/probabilistic/test_memory.py checks them.
_NUMBERS_PER_PICK = 3  # For each draw of each row, to pick past rows.
_COPIES_OF_CHUNK = 16  # Enough for a mean of several reconcilers.
_COPIES_OF_ERRORS = 6


class AddedErrors(DrawingWrapper):
    """Adds held-out errors to the results, or with `cv=None` base errors to the base forecasts.

    Subclasses draw each kind of error, and give its quantiles where those need no draws.
    """

    def _fit_reconciler(self, history: History) -> Array:
        """Fit, and return the residuals without any bias that the reconciler itself adds back."""
        require_count("n_samples", self.n_samples)
        residuals = self._required_residuals(history)
        self.reconciler_ = fit_inner(self.reconciler, history, self._columns)
        abilities = self.reconciler_.capabilities()
        if not abilities.keeps_coherent:
            return residuals - column_means(residuals)
        if abilities.has_matrix:
            return residuals
        no_errors = Batch.of(np.zeros((1, residuals.shape[1])))
        return residuals + self.reconciler_.driver.run_residuals(no_errors)

    @abstractmethod
    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Draw base errors of shape (count, rows, nodes)."""

    @abstractmethod
    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        """Return quantiles minus point forecasts for a linear reconciler, if they need no draws."""

    @abstractmethod
    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        """Draw held-out errors of shape (draws, rows, nodes), for some of those of `_picks`."""

    @abstractmethod
    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        """Return the quantiles of those errors, of shape (probabilities, nodes)."""

    def _picks(self, count: int, n_rows: int, rng: np.random.Generator) -> Array:
        """Return (count, n_rows) numbers that tie each draw's rows together. By default none do."""
        return np.zeros((count, n_rows), dtype=np.intp)

    def _is_limited(self, batch: Batch) -> bool:
        """Tell whether the reconciler has limits, or the batch an option that acts as one."""
        abilities = self.reconciler_.capabilities()
        if abilities.bounded:
            return True
        return any(
            option.name in batch.options for option in abilities.options if not option.is_hint
        )

    def _memory_for_work(self, batch: Batch, count: int) -> int:
        n_rows, n_nodes = batch.values.shape
        copies = _COPIES_OF_CHUNK
        if self._is_limited(batch):
            copies += COPIES_FOR_LIMITS
        entries = _NUMBERS_PER_PICK * count * n_rows + copies * chunk_size(count, n_rows * n_nodes)
        if self._held_out is not None:
            n_past = self._held_out.n_rows
            entries += _COPIES_OF_ERRORS * n_past * n_nodes
            entries += memory_for_mixtures(n_past, count * n_rows)
        return entries

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        point = self.driver.run(batch)  # It warns of the forecasts, as no draw will.
        if self._held_out is None:
            return self._draws_around_base(batch, count, rng)
        return self._draws_around_point(self._held_out, batch, point, count, rng)

    def _draws_around_base(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Add base errors to the base forecasts, and reconcile each draw."""
        draws = np.empty((count, *batch.values.shape))
        for part in chunks(count, batch.values.size):
            draws[part] = self._reconciled(batch, self._base_errors(batch, len(draws[part]), rng))
        return draws

    def _draws_around_point(
        self, held_out: HeldOut, batch: Batch, point: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Add held-out errors, which add up already, to the reconciled forecasts `point`."""
        draws = np.empty((count, *batch.values.shape))
        picks = self._picks(count, len(point), rng)
        is_limited = self._is_limited(batch)
        keeps_coherent = self.reconciler_.capabilities().keeps_coherent
        for rows, table in held_out.tables(batch):
            alike = batch.take(rows)
            for part in chunks(count, alike.values.size):
                errors = self._errors(table, picks[part, rows], rng)
                if not is_limited:
                    draws[part, rows] = point[rows] + errors
                elif keeps_coherent:
                    draws[part, rows] = self._reconciled(alike, errors)
                else:
                    moved = point[rows] + errors
                    self._move_within_limits(moved, alike, table)
                    draws[part, rows] = moved
        return draws

    def _reconciled(self, batch: Batch, errors: Array) -> Array:
        """Reconcile the base forecasts plus errors of shape (draws, rows, nodes)."""
        base = batch.values + errors
        for limits in filter(None, self.driver.final_limits()):
            # An immutable node's draw is final, so it must itself be within the bounds.
            kept = (..., limits.immutable)
            base[kept] = np.clip(base[kept], *limits.range(batch).at(kept))
        with silenced():  # The point forecast has warned of all that is not chance.
            return self.reconciler_.driver.run_draws(base, batch)

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        values = np.empty((len(probabilities), *batch.values.shape))
        is_exact = self._fill_exact_quantiles(values, batch, probabilities)
        if not is_exact.all():
            self._fill_drawn_quantiles(values, batch, np.flatnonzero(~is_exact), probabilities)
        return values

    def _fill_exact_quantiles(self, values: Array, batch: Batch, probabilities: Array) -> Mask:
        """Write into `values` the quantiles of the rows that need no draws, and mark those rows."""
        no_rows = np.zeros(len(batch.values), dtype=bool)
        if self._is_limited(batch):
            return no_rows
        if self._held_out is not None:
            point = self.driver.run(batch)
            for rows, table in self._held_out.tables(batch):
                values[:, rows] = point[rows] + self._offsets(table, probabilities)[:, None]
            return ~no_rows

        is_complete = ~np.isnan(batch.values).any(axis=1)
        if not self.reconciler_.capabilities().has_matrix or not is_complete.any():
            return no_rows
        offsets = self._base_offsets(batch.take(is_complete), probabilities)
        if offsets is None:
            return no_rows
        values[:, is_complete] = self.driver.run(batch.take(is_complete)) + offsets
        return is_complete

    def _fill_drawn_quantiles(
        self, values: Array, batch: Batch, rows: Array, probabilities: Array
    ) -> None:
        """Write into `values` the quantiles of draws, for the `rows` at these positions."""
        n_samples = self.n_samples
        rng = generator(self.random_state)
        entries_per_row = n_samples * batch.values.shape[1]
        parts = list(chunks(len(rows), entries_per_row, least=1))
        largest = batch.take(rows[parts[0]])
        for_work = self._memory_for_work(largest, n_samples)
        self._require_memory_for_quantiles(values.size + n_samples * largest.values.size + for_work)
        for part in with_progress(parts, len(parts), "Reconciling draws"):
            draws = self._draws(batch.take(rows[part]), n_samples, rng)
            values[:, rows[part]] = np.quantile(draws, probabilities, axis=0, overwrite_input=True)
            del draws  # Or two parts would be in memory at once.

"""Distributions that are the forecasts plus drawn errors."""

from abc import abstractmethod

import numpy as np

from reconcile._messages import require_count, silenced, warn, with_progress
from reconcile._validation import Batch, History
from reconcile.linalg import Array, Mask, chunks, require_memory
from reconcile.metrics import column_means
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._sampling import DrawingWrapper, generator
from reconcile.reconcilers import fit_inner, run_draws

_SHIFT = 0.25  # Deviations.


class AddedErrors(DrawingWrapper):
    """Adds held-out errors to the reconciled forecasts, or with `cv=None` base errors to the base.

    Subclasses draw each kind, and give its quantiles where those need no draws.
    """

    @abstractmethod
    def _base_errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Draw base errors of shape (count, rows, nodes)."""

    @abstractmethod
    def _base_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        """Return quantiles minus point forecasts for a linear reconciler, if they need no draws."""

    @abstractmethod
    def _errors(self, table: ErrorTable, picks: Array, rng: np.random.Generator) -> Array:
        """Draw a held-out error for each of `picks`, which are those of `_picks`."""

    @abstractmethod
    def _offsets(self, table: ErrorTable, probabilities: Array) -> Array:
        """Return the (quantiles, nodes) of those errors."""

    def _picks(self, count: int, n_rows: int, rng: np.random.Generator) -> Array:
        """Return what ties together the rows of each draw. By default, nothing."""
        return np.zeros((count, n_rows), dtype=np.intp)

    def _fit_reconciler(self, history: History) -> Array:
        """Fit, and return the residuals without any bias that the reconciler itself adds back."""
        require_count("n_samples", self.n_samples)
        self.reconciler_ = inner = fit_inner(self.reconciler, history, self._columns)
        residuals = history.required_residuals(type(self).__name__)
        if not inner.capabilities().keeps_coherent:
            return residuals - column_means(residuals)
        if inner.capabilities().linear:
            return residuals
        return residuals + inner.run_residuals(Batch.of(np.zeros((1, residuals.shape[1]))))

    def _is_limited(self, batch: Batch) -> bool:
        can = self.reconciler_.capabilities()
        return can.bounded or any(
            not one.is_hint and one.name in batch.options for one in can.options
        )

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        draws, point = np.empty((count, *batch.values.shape)), self.run(batch)
        if self._held_out is None:
            for part in chunks(count, batch.values.size):
                draws[part] = self._reconciled(
                    batch, self._base_errors(batch, len(draws[part]), rng)
                )
        else:
            picks, is_limited = self._picks(count, len(point), rng), self._is_limited(batch)
            keeps_coherent = self.reconciler_.capabilities().keeps_coherent
            for rows, table in self._held_out.tables(batch):
                for part in chunks(count, point[rows].size):
                    errors, own = self._errors(table, picks[part, rows], rng), batch.take(rows)
                    if not is_limited:
                        draws[part, rows] = point[rows] + errors
                    elif keeps_coherent:
                        draws[part, rows] = self._reconciled(own, errors)
                    else:
                        draws[part, rows] = self._within_limits(point[rows] + errors, own, table)
        self._warn_of_lift(draws, point)
        return draws

    def _reconciled(self, batch: Batch, errors: Array) -> Array:
        base = batch.values + errors
        for limits in filter(None, self.final_limits()):
            # An immutable node's draw is final, so it must itself be within the bounds.
            kept = (..., limits.immutable)
            base[kept] = np.clip(base[kept], *limits.range(batch).at(kept))
        with silenced():  # The point forecast has warned of all that is not chance.
            return run_draws(self.reconciler_, base, batch)

    def _warn_of_lift(self, draws: Array, point: Array) -> None:
        if not any(limits and limits.nonnegative for limits in self.final_limits()):
            return
        upper, chance = self.hierarchy_.constraints.upper, 4 / np.sqrt(len(draws))
        sums = draws[..., upper]
        lifted = sums.mean(axis=0) - point[:, upper] > (_SHIFT + chance) * sums.std(axis=0)
        if (lifted & (np.ptp(sums, axis=0) > 0)).any():
            warn(
                "Lifting negative draws has raised their sums, so those intervals sit above the "
                "point forecasts, and may exclude them. Use CopulaReconciler, which has neither "
                "that bias nor a solve for each draw."
            )

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        values = np.empty((len(probabilities), *batch.values.shape))
        exact: Mask = np.full(len(batch.values), not self._is_limited(batch))
        if self._held_out is not None and exact.all():
            point = self.run(batch)
            for rows, table in self._held_out.tables(batch):
                values[:, rows] = point[rows] + self._offsets(table, probabilities)[:, None]
            return values
        exact &= self.reconciler_.capabilities().linear & ~np.isnan(batch.values).any(axis=1)
        offsets = self._base_offsets(batch.take(exact), probabilities) if exact.any() else None
        if offsets is None:
            exact[:] = False
        else:
            values[:, exact] = self.run(batch.take(exact)) + offsets
        drawn, rng = np.flatnonzero(~exact), generator(self.random_state)
        entries = self.n_samples * batch.values.shape[1]
        require_memory(entries * len(drawn[:1]), "The draws for one row", "Lower n_samples.")
        parts = list(chunks(len(drawn), entries, least=1))
        for part in with_progress(parts, len(parts), "Reconciling draws"):
            draws = self._draws(batch.take(drawn[part]), self.n_samples, rng)
            values[:, drawn[part]] = np.quantile(draws, probabilities, axis=0, overwrite_input=True)
        return values

"""Wrappers that add drawn errors to the base forecasts, and reconcile each draw."""

from abc import abstractmethod
from typing import Any

import numpy as np

from reconcile._messages import require_count, with_progress
from reconcile._validation import Batch, History
from reconcile.linalg._arrays import Array, Mask, chunks, require_memory
from reconcile.metrics._breakdown import column_means
from reconcile.probabilistic._wrapper import IntervalWrapper, in_callers_order
from reconcile.reconcilers._nesting import fit_inner


class SamplingWrapper(IntervalWrapper):
    """Subclasses draw base errors in `_errors`, and may know some quantiles exactly."""

    n_samples: int
    random_state: Any

    def sample(self, base: Any, n_samples: int, random_state: Any = None, **options: Any) -> Array:
        """Return draws of shape (draws, rows, nodes), with nodes in the order of `base`.

        Every draw adds up, and obeys the reconciler's limits.
        """
        table, count = (
            self._fitted_columns().read(base, "base"),
            require_count("n_samples", n_samples),
        )
        batch, rng = self._batch(table.values, options), generator(random_state)
        draws = self._stacked(batch, count, lambda own, part: own._draws(part, count, rng))
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    @abstractmethod
    def _errors(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Draw base errors of shape (count, rows, nodes)."""

    @abstractmethod
    def _exact_offsets(self, batch: Batch, probabilities: Array) -> Array | None:
        """Return quantiles minus point forecasts for a linear reconciler, if they need no draws."""

    def _fit_reconciler(self, history: History) -> Array:
        """Fit, and return the residuals without any bias that the reconciler itself adds back."""
        require_count("n_samples", self.n_samples)
        self.reconciler_ = inner = fit_inner(self.reconciler, history, self._columns)
        residuals = history.required_residuals(type(self).__name__)
        if not inner._keeps_actuals:
            return residuals - column_means(residuals)
        if inner._is_linear:
            return residuals
        return residuals + inner._on_residuals(Batch.of(np.zeros((1, residuals.shape[1]))))

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        draws, inner = np.empty((count, *batch.values.shape)), self._for_inner(batch)
        for part in chunks(count, batch.values.size):
            base = batch.values + self._errors(batch, part.stop - part.start, rng)
            for limits in filter(None, self._final_limits()):
                # An immutable node's draw is final, so it must itself be within the bounds.
                kept = (..., limits.immutable)
                base[kept] = np.clip(base[kept], *limits.range(inner).at(kept))
            draws[part] = self.reconciler_._reconcile_draws(base, inner)
        return draws

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        values = np.empty((len(probabilities), *batch.values.shape))
        is_plain = self._is_linear and not self._is_bounded() and not self._for_inner(batch).options
        exact: Mask = is_plain & ~np.isnan(batch.values).any(axis=1)
        offsets = self._exact_offsets(batch.take(exact), probabilities) if exact.any() else None
        if offsets is None:
            exact[:] = False
        else:
            values[:, exact] = self._reconcile(batch.take(exact)) + offsets
        drawn, rng = np.flatnonzero(~exact), generator(self.random_state)
        entries = self.n_samples * batch.values.shape[1]
        require_memory(entries * len(drawn[:1]), "The draws for one row", "Lower n_samples.")
        parts = list(chunks(len(drawn), entries, least=1))
        for part in with_progress(parts, len(parts), "Reconciling draws"):
            draws = self._draws(batch.take(drawn[part]), self.n_samples, rng)
            values[:, drawn[part]] = np.quantile(draws, probabilities, axis=0, overwrite_input=True)
        return values


def generator(random_state: Any) -> np.random.Generator:
    """Accept None, a seed, a `Generator` or scikit-learn's `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)

"""Wrappers that add drawn errors to the base forecasts, and reconcile each draw."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from reconcile._messages import require_count, silenced, with_progress
from reconcile._steps import Capabilities
from reconcile._typing import OptionValue, Seed, TableLike
from reconcile._validation import Batch, History
from reconcile.linalg import Array, Mask, chunks, require_memory
from reconcile.metrics import column_means
from reconcile.probabilistic._wrapper import IntervalWrapper, in_callers_order, require_stack
from reconcile.reconcilers import HorizonWiseReconciler, fit_inner, run_draws


class SamplingWrapper(IntervalWrapper):
    """Subclasses draw base errors in `_errors`, and may know some quantiles exactly."""

    n_samples: int
    random_state: Any

    def sample(
        self, base: TableLike, n_samples: int, random_state: Seed = None, **options: OptionValue
    ) -> Array:
        """Return draws of shape (draws, rows, nodes), with nodes in the order of `base`.

        Every draw adds up, and obeys the reconciler's limits.
        """
        table, count = (
            self.columns_.read(base, "base"),
            require_count("n_samples", n_samples),
        )
        batch, rng = self.batch(table.values, options, table.source), generator(random_state)
        draws = self.draws(batch, count, rng)
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), draws=True)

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
        if not inner.capabilities().keeps_coherent:
            return residuals - column_means(residuals)
        if inner.capabilities().linear:
            return residuals
        return residuals + inner.run_residuals(Batch.of(np.zeros((1, residuals.shape[1]))))

    def draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Internal. What a wrapper calls in place of `sample`."""
        require_stack(batch, count)
        if isinstance(self.reconciler_, HorizonWiseReconciler):
            return self.reconciler_.by_step(
                batch, lambda own, part: own.draws(part, count, rng), count
            )
        draws = np.empty((count, *batch.values.shape))
        for part in chunks(count, batch.values.size):
            base = batch.values + self._errors(batch, part.stop - part.start, rng)
            for limits in filter(None, self.final_limits()):
                # An immutable node's draw is final, so it must itself be within the bounds.
                kept = (..., limits.immutable)
                base[kept] = np.clip(base[kept], *limits.range(batch).at(kept))
            with silenced():  # The point forecast has warned of all that is not chance.
                draws[part] = run_draws(self.reconciler_, base, batch)
        return draws

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        values = np.empty((len(probabilities), *batch.values.shape))
        can = self.reconciler_.capabilities()
        is_plain = (
            can.linear and not can.bounded and all(batch.get(one) is None for one in can.options)
        )
        exact: Mask = is_plain & ~np.isnan(batch.values).any(axis=1)
        offsets = self._exact_offsets(batch.take(exact), probabilities) if exact.any() else None
        if offsets is None:
            exact[:] = False
        else:
            values[:, exact] = self.run(batch.take(exact)) + offsets
        drawn, rng = np.flatnonzero(~exact), generator(self.random_state)
        entries = self.n_samples * batch.values.shape[1]
        require_memory(entries * len(drawn[:1]), "The draws for one row", "Lower n_samples.")
        parts = list(chunks(len(drawn), entries, least=1))
        for part in with_progress(parts, len(parts), "Reconciling draws"):
            draws = self.draws(batch.take(drawn[part]), self.n_samples, rng)
            values[:, drawn[part]] = np.quantile(draws, probabilities, axis=0, overwrite_input=True)
        return values


def generator(random_state: Seed) -> np.random.Generator:
    """Accept None, a seed, a `Generator` or scikit-learn's `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)

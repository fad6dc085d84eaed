"""Wrappers that draw from the distribution of the reconciled forecasts."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from reconcile._messages import require_count
from reconcile._steps import Capabilities
from reconcile._typing import OptionValue, Seed, Splitter, TableLike
from reconcile._validation import Batch
from reconcile.linalg import Array
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._wrapper import IntervalWrapper, in_callers_order, require_stack
from reconcile.reconcilers import HorizonWiseReconciler, solve_within


class DrawingWrapper(IntervalWrapper):
    """A wrapper with `sample`. Subclasses implement `_draws`."""

    n_samples: int
    random_state: Any
    cv: Splitter | None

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

    def draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Internal. What a wrapper calls in place of `sample`."""
        require_stack(batch, count)
        if isinstance(self.reconciler_, HorizonWiseReconciler):
            return self.reconciler_.by_step(
                batch, lambda own, part: own.draws(part, count, rng), count
            )
        return self._draws(batch, count, rng)

    @abstractmethod
    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array: ...

    def _within_limits(self, draws: Array, batch: Batch, table: ErrorTable) -> Array:
        """Move each draw that breaks a limit to the nearest that does not."""
        if (box := self._range(batch)) is None:
            return draws
        count, row = np.nonzero(((draws < box.lower) | (draws > box.upper)).any(axis=2))
        if len(row):
            broken = batch.take(row).holding(draws[count, row])
            draws[count, row] = solve_within(table.nearest, broken, box.at(row), self._columns)
        return draws


def generator(random_state: Seed) -> np.random.Generator:
    """Accept None, a seed, a `Generator` or scikit-learn's `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)

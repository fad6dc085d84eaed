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
from reconcile.probabilistic.base._wrapper import (
    IntervalDriver,
    IntervalWrapper,
    in_callers_order,
    require_stack,
)
from reconcile.probabilistic.errors._error_table import ErrorTable
from reconcile.reconcilers import HorizonWiseReconciler, solve_within


class DrawingWrapper(IntervalWrapper):
    """A wrapper with `sample`."""

    n_samples: int
    random_state: Any
    cv: Splitter | None

    def sample(
        self, base: TableLike, n_samples: int, random_state: Seed = None, **options: OptionValue
    ) -> Array:
        """Return draws of shape (draws, rows, nodes), with nodes in the order of `base`.

        Every draw adds up, and obeys the reconciler's limits.
        """
        driver = self.driver
        table = driver.columns.read(base, "base")
        count = require_count("n_samples", n_samples)
        batch = driver.read_batch(table.values, options, table.source)
        draws = driver.draws(batch, count, generator(random_state))
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), draws=True)

    @property
    @abstractmethod
    def driver(self) -> "DrawingDriver": ...


class DrawingDriver(IntervalDriver):
    """Gives a wrapper's draws. Subclasses implement `_draws`."""

    step: DrawingWrapper

    def draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Return an array of shape (count, rows, nodes)."""
        require_stack(batch, count)
        inner = self.step.reconciler_
        if isinstance(inner, HorizonWiseReconciler):
            return inner.driver.by_step(
                batch, lambda wrapper, rows: wrapper.driver.draws(rows, count, rng), count
            )
        return self._draws(batch, count, rng)

    @abstractmethod
    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Like `draws`, for a reconciler that serves every step ahead."""

    def _within_limits(self, draws: Array, batch: Batch, table: ErrorTable) -> Array:
        """Move each draw that breaks a limit to the nearest that does not, in place."""
        box = self._range(batch)
        if box is None:
            return draws
        is_broken = ((draws < box.lower) | (draws > box.upper)).any(axis=2)
        draw, row = np.nonzero(is_broken)
        if len(row):
            broken = batch.take(row).holding(draws[draw, row])
            draws[draw, row] = solve_within(table.nearest, broken, box.at(row), self.columns)
        return draws


def generator(random_state: Seed) -> np.random.Generator:
    """Accept None, a seed, a `Generator` or scikit-learn's `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)

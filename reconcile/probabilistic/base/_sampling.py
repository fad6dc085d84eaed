"""Wrappers that draw from the distribution of the reconciled forecasts."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from reconcile._messages import require_count
from reconcile._steps import Capabilities
from reconcile._typing import OptionValue, Seed, Splitter, TableLike
from reconcile._validation import Batch, Columns
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    Solver,
    chunks,
    has_gaps,
    require_memory,
)
from reconcile.probabilistic.base._intervals import in_callers_order, require_stack
from reconcile.probabilistic.base._wrapper import IntervalWrapper
from reconcile.probabilistic.errors._error_table import ErrorTable
from reconcile.reconcilers import HorizonWiseReconciler, solve_within

# How many copies of a chunk of draws a solve within limits holds at its peak.
# tests/probabilistic/test_memory.py checks it.
COPIES_FOR_LIMITS = 12


class DrawingWrapper(IntervalWrapper):
    """An interval wrapper that also has `sample`. Subclasses make the draws in `_draws`."""

    n_samples: int
    random_state: Seed
    cv: Splitter | None

    def sample(
        self, base: TableLike, n_samples: int, random_state: Seed = None, **options: OptionValue
    ) -> Array:
        """Return draws of shape (draws, rows, nodes), with nodes in the order of `base`.

        Every draw adds up, and obeys the reconciler's limits. If the draws would not fit in
        memory, a `MemoryError` gives their size before any is made.
        """
        table, batch = self._read(base, options)
        count = require_count("n_samples", n_samples)
        draws = self._sample(batch, count, generator(random_state))
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), draws=True)

    def _sample(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Return an array of shape (count, rows, nodes)."""
        inner = self.reconciler_
        if isinstance(inner, HorizonWiseReconciler):
            require_stack(batch, count)  # Each step's wrapper then asks for its own share.
            return inner.driver.by_step(
                batch, lambda wrapper, rows: wrapper._sample(rows, count, rng), count
            )
        require_stack(batch, count, self._memory_for_work(batch, count))
        return self._draws(batch, count, rng)

    @abstractmethod
    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Like `_sample`, for a reconciler that serves every step ahead."""

    @abstractmethod
    def _memory_for_work(self, batch: Batch, count: int) -> int:
        """Return how many floats `_draws` holds at its peak, beside its result."""

    def _require_memory_for_quantiles(self, entries: int) -> None:
        """Raise `MemoryError` unless the draws behind quantiles, of so many floats, fit."""
        n_nodes = self.hierarchy_.n_nodes
        what = f"Quantiles from {self.n_samples:,} draws of {n_nodes:,} nodes"
        require_memory(entries, what, "Lower n_samples.")

    def _move_within_limits(self, draws: Array, batch: Batch, table: ErrorTable) -> None:
        """Move each of (draws, rows, nodes) that breaks a limit to the nearest that does not."""
        box = self._range(batch)
        if box is not None:
            move_within(draws, batch, box, table.nearest, self._columns)


def move_within(draws: Array, batch: Batch, box: Box, nearest: Solver, columns: Columns) -> None:
    """Move, in place, each of (draws, rows, nodes) that is outside its row's box into it.

    `batch` describes the rows, for an error to name one.
    """
    for part in chunks(len(draws), batch.values.size):
        chunk = draws[part]
        is_broken = ((chunk < box.lower) | (chunk > box.upper)).any(axis=2)
        draw, row = np.nonzero(is_broken)
        if len(row):
            broken = batch.take(row).holding(chunk[draw, row])
            chunk[draw, row] = solve_within(nearest, broken, box.at(row), columns)


def completed_row(constraints: Constraints, point: Array) -> Array:
    """Fill the gaps of one row of forecasts, by sharing out what the known sums leave."""
    if not has_gaps(point):
        return point
    # Only the nodes in the gaps have a variance, so only they move.
    solver = Solver(constraints, DiagonalMatrix(np.isnan(point).astype(float)))
    return solver.project(np.nan_to_num(point)[None])[0]


def generator(random_state: Seed) -> np.random.Generator:
    """Return a generator for None, a seed, a `Generator` or scikit-learn's `RandomState`."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def random_mixtures(rows: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` sums of the (rows, nodes) `rows`, each with standard normal weights.

    They have shape (count, nodes). They are Gaussian with the covariance `rows.T @ rows`, and
    add up wherever the rows do.
    """
    mixtures = np.empty((count, rows.shape[1]))
    # With few nodes and many rows, all the weights at once would dwarf the result.
    for part in chunks(count, len(rows)):
        weights = rng.standard_normal((part.stop - part.start, len(rows)))
        np.matmul(weights, rows, out=mixtures[part])
    return mixtures


def memory_for_mixtures(n_rows: int, count: int) -> int:
    """Return how many floats `random_mixtures` holds beside its result: two chunks of weights."""
    return 2 * chunk_size(count, n_rows)


def chunk_size(count: int, entries_each: int) -> int:
    """Return how many entries the largest of `chunks(count, entries_each)` has."""
    first_chunk = next(chunks(count, entries_each))
    return first_chunk.stop * entries_each

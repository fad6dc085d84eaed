"""What the reconcilers that give intervals and draws have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from reconcile._frames import Table
from reconcile._messages import once_each, require_count
from reconcile._steps import STD, Batch, Capabilities, Causes, Columns, History, read_probabilities
from reconcile._typing import OptionValue, Seed, Splitter, TableLike
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    Solver,
    StructuredMatrix,
    chunks,
    has_gaps,
    require_memory,
)
from reconcile.probabilistic._error_table import ErrorTable
from reconcile.probabilistic._held_out import HeldOut
from reconcile.reconcilers import (
    Composite,
    CompositeDriver,
    HorizonWiseReconciler,
    Reconciler,
    TakesHorizon,
    WindowPlan,
    as_reconciler,
    forecasting_methods,
    refuse_overrides,
    solve_within,
)

# How many copies of a chunk of draws a solve within limits holds at its peak.
# tests/probabilistic/test_memory.py checks it.
COPIES_FOR_LIMITS = 12


class GivesIntervals(Reconciler):
    """A reconciler whose driver implements `quantiles`."""

    def predict_interval(
        self, base: TableLike, coverage: float = 0.9, **options: OptionValue
    ) -> tuple[Any, Any]:
        """Return `(lower, upper)`, each in the form of `base`. These ends do not add up.

        They are the quantiles at (1 − coverage) / 2 and (1 + coverage) / 2. `base` has shape
        (rows, nodes) or (nodes,). `options` are `std`, and those of the reconciler's `transform`.
        """
        (share,) = read_probabilities(coverage, "coverage")
        probabilities = np.array([1 - share, 1 + share]) / 2
        table, (lower, upper) = self._predict(base, probabilities, options)
        driver = self.driver
        return driver.restore(table, lower), driver.restore(table, upper)

    def predict_quantiles(
        self, base: TableLike, quantiles: ArrayLike, **options: OptionValue
    ) -> Array:
        """Return an array of shape (quantiles, rows, nodes), with nodes in the order of `base`."""
        probabilities = read_probabilities(quantiles, "quantiles")
        table, values = self._predict(base, probabilities, options)
        return in_callers_order(table, values)

    def _predict(
        self, base: TableLike, probabilities: Array, options: dict[str, OptionValue]
    ) -> tuple[Table, Array]:
        """Return `base` as it was read, and its (probabilities, rows, nodes) in node order."""
        table, batch = self._read(base, options)
        values = self.driver.quantiles(batch, probabilities)
        self.driver.warn_of_spread(batch, values[0])
        self._warn_of_gaps(values[0])
        return table, values

    def _read(self, base: TableLike, options: Mapping[str, OptionValue]) -> tuple[Table, Batch]:
        """Return `base` as it was read, and its rows in node order with their options."""
        driver = self.driver
        table = driver.columns.read(base, "base")
        return table, driver.read_batch(table.values, options, table.source)


def in_callers_order(table: Table, values: Array) -> Array:
    """Put the nodes of a (count, rows, nodes) result into the order of the caller's `table`.

    This overwrites `values`, since a second array of that size might not fit.
    """
    if table.positions is None:
        return values
    order = np.argsort(table.positions)
    for part in chunks(len(values), values[0].size, least=1):
        values[part] = values[part][..., order]
    return values


def _require_stack(batch: Batch, count: int, for_work: int = 0) -> None:
    """Raise `MemoryError` unless `count` results for a batch fit, beside `for_work` more floats."""
    n_rows, n_nodes = batch.values.shape
    require_memory(
        count * n_rows * n_nodes + for_work,
        f"Making an array of {count:,} x {n_rows:,} x {n_nodes:,} values",
        "Ask for fewer, or pass fewer rows at a time.",
    )


class IntervalWrapper(GivesIntervals, TakesHorizon, Composite):
    """Keeps the point forecasts of `reconciler`. Subclasses learn its errors in `_calibrate`.

    Around a `HorizonWiseReconciler`, a copy of the wrapper goes around each step's reconciler.
    """

    reconciler: Any
    reconciler_: Reconciler
    _held_out: HeldOut | None = None  # Its errors on unseen rows, if the fit measured them.

    @abstractmethod
    def _calibrate(self, history: History) -> None:
        """Fit `reconciler_`, and learn about its errors."""

    def _required_residuals(self, history: History) -> Array:
        """Return the residuals, or raise an error that says that the intervals need them.

        Call it before `reconciler` is fitted. That one's error would suggest that another method
        of reconciling could do without.
        """
        return history.required_residuals(type(self).__name__, is_for_intervals=True)

    def learn(self, history: History) -> None:
        if isinstance(self.reconciler, HorizonWiseReconciler):
            by_step = self._wrapped_by_step(self.reconciler)
            by_step.driver.fit(history, self._columns)
            self.reconciler_ = by_step
            return
        (given,) = self.driver.given_members()
        nested = given.get_params().values()
        if any(isinstance(parameter, HorizonWiseReconciler) for parameter in nested):
            raise ValueError(
                "For intervals by horizon, HorizonWiseReconciler must be directly inside "
                f"{type(self).__name__}. Put the pipeline or the average inside it."
            )
        with once_each():  # The weights and the widths may find the same fault in the history.
            self._calibrate(history)

    def _wrapped_by_step(self, by_step: HorizonWiseReconciler) -> HorizonWiseReconciler:
        """Return one like `by_step`, with a copy of this wrapper around each step's reconciler."""
        given = by_step.reconciler
        if isinstance(given, list | tuple):
            wrapped = [clone(self).set_params(reconciler=member) for member in given]
            return HorizonWiseReconciler(wrapped)
        return HorizonWiseReconciler(clone(self).set_params(reconciler=given))

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        return replace(inner, intervals=True, options={STD, *inner.options})

    def reconcile(self, batch: Batch) -> Array:
        return self.reconciler_.driver.run(batch)

    def reconcile_residuals(self, batch: Batch) -> Array:
        return self.reconciler_.driver.run_residuals(batch)

    def apply_map(self, columns: Array) -> Array:
        return self.reconciler_.apply_map(columns)

    @property
    def driver(self) -> "IntervalDriver":
        return IntervalDriver(self)

    @abstractmethod
    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        """Return (probabilities, rows, nodes), for a reconciler that serves every step ahead."""

    def _range(self, batch: Batch) -> Box | None:
        """Return the bounds that every member's result obeys, if it is known that they do."""
        boxes = []
        for limits in self.driver.final_limits():
            if limits is None:
                return None
            boxes.append(limits.range(batch))
        lower = np.min([box.lower for box in boxes], axis=0)
        upper = np.max([box.upper for box in boxes], axis=0)
        return Box(lower, upper)


class IntervalDriver(CompositeDriver):
    """Gives a wrapper's quantiles, and leaves all else to the reconciler inside."""

    step: IntervalWrapper

    def given_members(self) -> list[Reconciler]:
        return [as_reconciler(self.step.reconciler)]

    def fitted_members(self) -> list[Reconciler]:
        return [self.step.reconciler_]

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        """The reconciler inside gives the forecasts, and the wrapper each grain's intervals."""
        kind = type(self.step)
        ours = next(base for base in kind.__mro__ if base.__module__.startswith("reconcile."))
        refuse_overrides(self.step, _interval_methods(kind), _interval_methods(ours))
        plan = as_reconciler(self.step.reconciler).driver.window_plan(finest, series)
        return plan._replace(interval_wrapper=self.step)

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        count = len(probabilities)
        _require_stack(batch, count)
        inner = self.step.reconciler_
        if isinstance(inner, HorizonWiseReconciler):
            return inner.driver.by_step(
                batch, lambda wrapper, rows: wrapper.driver.quantiles(rows, probabilities), count
            )
        with once_each():
            return self.step._quantiles(batch, probabilities)

    def summary(self) -> str | None:
        return self.step.reconciler_.driver.summary()

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return self.step.reconciler_.driver.causes(batch, wanted, result)

    def base_covariance(self) -> StructuredMatrix | None:
        return self.step.reconciler_.driver.base_covariance()

    def variance_of(self, errors: StructuredMatrix) -> Array:
        return self.step.reconciler_.driver.variance_of(errors)


def _interval_methods(kind: type[IntervalWrapper]) -> dict[str, object]:
    """Return by name the methods of a wrapper that decide its forecasts and intervals."""
    methods = forecasting_methods(kind)
    methods["predict_interval"] = kind.predict_interval
    methods["predict_quantiles"] = kind.predict_quantiles
    return methods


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
        self.driver.warn_of_spread(batch, draws[0])
        self._warn_of_gaps(draws[0])
        return in_callers_order(table, draws)

    def capabilities(self) -> Capabilities:
        return replace(super().capabilities(), draws=True)

    def _sample(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Return an array of shape (count, rows, nodes)."""
        inner = self.reconciler_
        if isinstance(inner, HorizonWiseReconciler):
            _require_stack(batch, count)  # Each step's wrapper then asks for its own share.
            return inner.driver.by_step(
                batch, lambda wrapper, rows: wrapper._sample(rows, count, rng), count
            )
        _require_stack(batch, count, self._memory_for_work(batch, count))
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

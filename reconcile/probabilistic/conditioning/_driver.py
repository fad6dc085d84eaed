"""Runs a `ConditioningReconciler` over the rows of a batch."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np

from reconcile._messages import RecordedAssumption, once_each, warn, with_progress
from reconcile._validation import STD, Batch
from reconcile.exceptions import AssumptionWarning, InfeasibleError
from reconcile.linalg import Array, has_gaps, require_memory
from reconcile.probabilistic.base._sampling import chunk_size, generator
from reconcile.probabilistic.conditioning._importance import n_proposals
from reconcile.probabilistic.conditioning._input_checks import (
    method_for_draws,
    warn_of_negative_means,
    warn_of_overdispersion,
)
from reconcile.probabilistic.conditioning._past import CountPast, are_large, suitable_method
from reconcile.probabilistic.conditioning._rows import GAUSSIAN_METHODS, Row
from reconcile.probabilistic.conditioning._summaries import DrawnSummary, ExactSummary, Summary
from reconcile.probabilistic.conditioning._tree import nested_sums
from reconcile.reconcilers import ReconcilerDriver

if TYPE_CHECKING:
    from reconcile.probabilistic._conditioning import ConditioningReconciler

# The peaks of memory, in copies. tests/probabilistic/test_memory.py checks them.
_COPIES_OF_PROPOSALS = 4
_COPIES_OF_CHUNK = 6
_COPIES_OF_DRAWS = 8  # Of one row of the draws that a user gives.
_NUMBERS_PER_DRAW = 16  # The sums that wait to be split, and the work on one of them.
_REASONS = {
    "exact": "a tree of counts",
    "buis": "counts whose levels cross",
    "top-down": "a tree with large sums",
    "mixed": "large sums whose levels cross",
}


class ConditioningDriver(ReconcilerDriver):
    """Reads each row into base laws, and gathers its method's results."""

    step: "ConditioningReconciler"

    def __init__(self, step: "ConditioningReconciler", past: CountPast | None) -> None:
        super().__init__(step)
        self._fitted_past = past

    @property
    def _past(self) -> CountPast:
        assert self._fitted_past is not None
        return self._fitted_past

    def is_nonnegative(self) -> bool:
        return True

    def summary(self) -> str | None:
        if self.step.method != "auto":
            return None
        method = self.step.method_
        return f"Conditioning uses method={method!r}, for {_REASONS[method]}."

    def means(self, batch: Batch) -> Array:
        """Return the (rows, nodes) means of the reconciled laws."""
        return self._summarised(batch, 1, lambda summary: summary.means())[0]

    def quantiles(self, batch: Batch, probabilities: Array) -> Array:
        return self._summarised(
            batch, len(probabilities), lambda summary: summary.quantiles(probabilities)
        )

    def chances(self, batch: Batch, counts: Array) -> Array:
        """Return the (counts, rows, nodes) chances of some whole numbers."""
        return self._summarised(batch, len(counts), lambda summary: summary.chances(counts))

    def draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        """Return an array of shape (count, rows, nodes)."""
        method = self._method_for(batch)
        self._require_memory(method, count, count * batch.values.size)
        draws = self._drawn(self._rows(batch, method), batch.row, count, rng)
        return self._without_undetermined(draws, batch)

    def conditioned(self, draws: Array) -> Array:
        """Return as many reconciled (draws, rows, nodes) as the given ones, which are base laws."""
        count, n_rows, n_nodes = draws.shape
        method = method_for_draws(self.step.method, self._past, draws, self.columns)
        if method != self.step.method_:
            choice = f"These draws take method={method!r}."
            warn(RecordedAssumption(choice, kind="conditioning", override="method"))
        self._require_memory(method, count, draws.size + _COPIES_OF_DRAWS * count * n_nodes)
        tree = nested_sums(self.columns.hierarchy.constraints)
        rows = (
            Row.of_draws(draws[:, row], method, self._past, tree, self.columns)
            for row in range(n_rows)
        )
        return self._drawn(rows, np.arange(n_rows), count, generator(self.step.random_state))

    def _summarised(self, batch: Batch, length: int, read: Callable[[Summary], Array]) -> Array:
        """Return (length, rows, nodes), of which `read` gives each row's (length, nodes)."""
        constraints = self.columns.hierarchy.constraints
        method = self._method_for(batch)
        count = 1 if method == "exact" else self.step.n_samples
        held = length * batch.values.size + count * constraints.n_nodes
        self._require_memory(method, count, held)

        draws = np.empty((constraints.n_nodes, count))
        result = np.empty((length, *batch.values.shape))
        with once_each():
            rows = with_progress(self._rows(batch, method), len(batch.values), "Conditioning")
            for position, row in enumerate(rows):
                with _naming_row(batch.row[position]):
                    if method == "exact":
                        result[:, position] = read(ExactSummary(row.exact_law(), constraints))
                        continue
                    # Each row starts from the same seed, so that none depends on the others.
                    row.draw(draws, generator(self.step.random_state))
                    result[:, position] = read(DrawnSummary(draws))
        return self._without_undetermined(result, batch)

    def _drawn(
        self, rows: Iterator[Row], numbers: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return (count, rows, nodes) draws. `numbers` has the caller's number of each row."""
        constraints = self.columns.hierarchy.constraints
        # Each node's draws lie side by side, as they are made. Moving them would take long.
        result = np.empty((len(numbers), constraints.n_nodes, count))
        with once_each():
            for position, row in enumerate(with_progress(rows, len(numbers), "Conditioning")):
                with _naming_row(numbers[position]):
                    row.draw(result[position], rng)
        return result.transpose(2, 0, 1)

    def _rows(self, batch: Batch, method: str) -> Iterator[Row]:
        """Yield the base laws of each row of means."""
        tree = nested_sums(self.columns.hierarchy.constraints)
        std = _std_of(batch)
        is_count = np.ones(batch.values.shape[1], dtype=bool)
        is_count[self.columns.hierarchy.constraints.upper] = method not in GAUSSIAN_METHODS
        warn_of_negative_means(batch.values, is_count, self.columns)
        warn_of_overdispersion(batch.values, std, is_count, self._past, self.columns)
        for means, deviations in zip(batch.values, std, strict=True):
            yield Row.of_means(means, deviations, method, self._past, tree, self.columns)

    def _method_for(self, batch: Batch) -> str:
        """Return the method of the fit, unless that saw no counts and these are large."""
        fitted = self.step.method_
        if self.step.method != "auto" or self._past.has_large_sums is not None:
            return fitted
        constraints = self.columns.hierarchy.constraints
        upper = constraints.upper
        if not are_large(_std_of(batch)[:, upper] ** 2 - batch.values[:, upper]):
            return fitted
        method = suitable_method(nested_sums(constraints), has_large_sums=True)
        message = (
            f"The upper nodes vary far more than Poisson counts, so they are taken for Gaussian, "
            f"with method={method!r}. Name a method to choose, or pass residuals to fit."
        )
        warn(AssumptionWarning(message, kind="large_counts", override="method", method=method))
        return method

    def _require_memory(self, method: str, count: int, held: int) -> None:
        """Raise `MemoryError` unless `count` draws of a row fit, beside `held` more floats."""
        hierarchy = self.columns.hierarchy
        n_nodes = hierarchy.n_nodes
        entries = held + _COPIES_OF_CHUNK * chunk_size(count, n_nodes)
        if method in ("buis", "mixed"):
            count_in_round = n_proposals(hierarchy.n_bottom, count)
            entries += (_COPIES_OF_PROPOSALS * n_nodes + _NUMBERS_PER_DRAW) * count_in_round
        else:
            entries += (n_nodes + _NUMBERS_PER_DRAW) * count
        what = f"Conditioning {count:,} draws of {n_nodes:,} nodes"
        require_memory(entries, what, "Ask for fewer, or pass fewer rows at a time.")

    def _without_undetermined(self, values: Array, batch: Batch) -> Array:
        """Put NaN into (any, rows, nodes) wherever the known forecasts leave a node free."""
        if has_gaps(batch.values):
            is_known = ~np.isnan(batch.values)
            values[:, ~self.columns.hierarchy.constraints.determined(is_known.T).T] = np.nan
        return values


def _std_of(batch: Batch) -> Array:
    """Return the batch's deviations as (rows, nodes), with NaN for none."""
    std = batch.get(STD)
    if std is None:
        return np.broadcast_to(np.nan, batch.values.shape)
    return np.broadcast_to(std, batch.values.shape)


@contextmanager
def _naming_row(row: int) -> Iterator[None]:
    """Add the caller's row to an error about forecasts that leave no value possible."""
    try:
        yield
    except InfeasibleError as error:
        problem = f"cannot be conditioned. {error}"
        raise InfeasibleError(
            f"Row {row} {problem}",
            kind="infeasible_row",
            subject=error.subject,
            row=int(row),
            problem=problem,
        ) from None

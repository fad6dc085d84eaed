"""The weights of each row: those that were learnt, or those rescaled by `std`."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import NamedTuple

import numpy as np
import pandas as pd
from joblib import cpu_count
from threadpoolctl import threadpool_limits

from reconcile._validation import STD, Batch
from reconcile.covariance import CovarianceEstimator
from reconcile.hierarchy import NodeGrid
from reconcile.linalg import Array, DiagonalMatrix, Guard, Solver, equal_rows, has_gaps, reciprocal

_THREADS = 4
_WORTH_THREADS = range(5_000, 200_000)  # Nodes. Each thread holds a copy of the covariance.


class Weights(NamedTuple):
    solver: Solver
    guard: Guard | None

    @property
    def correlates(self) -> bool:
        return not isinstance(self.solver.covariance, DiagonalMatrix)

    def rescaled(
        self, std: Array, estimator: CovarianceEstimator, grid: NodeGrid, reach: float | None
    ) -> "Weights":
        """Return G W G, where the diagonal G gives W the deviations in one row of `std`."""
        if np.isnan(std).all():
            return self
        (factors,), (extra,) = scales(std, estimator, grid)
        covariance = self.solver.covariance.scaled(factors)
        covariance = covariance.plus_diagonal(extra) if extra.any() else covariance
        rescaled = Weights(Solver(self.solver.constraints, covariance), None)
        if self.guard is None:
            return rescaled
        diagonal = Solver(self.solver.constraints, DiagonalMatrix(covariance.diagonal()))
        return rescaled._replace(
            guard=self.guard.rescaled(diagonal if self.correlates else rescaled.solver, reach)
        )


def scales(std: Array, estimator: CovarianceEstimator, grid: NodeGrid) -> tuple[Array, Array]:
    """Return each row's factors on the deviations of W, and its variances where W has none."""
    own = np.sqrt(estimator.operator_.diagonal())
    if has_gaps(std):
        unit = np.ones((len(std), 1))
        if not estimator.has_units:  # The row's other nodes say what the units are.
            unit = (
                pd.DataFrame(std / np.where(own > 0, own, np.nan))
                .median(axis=1)
                .fillna(1.0)
                .to_numpy()[:, None]
            )
        std = np.where(np.isnan(std), unit * own, std)
    if estimator.pools_slots and grid.width > 1:
        starts, orders = [slots.start for slots in grid.order_slots.values()], grid.order_of_slot()
        squares = np.add.reduceat(std.reshape(-1, grid.width) ** 2, starts, axis=1)
        std = np.sqrt(squares / np.bincount(orders))[:, orders].reshape(std.shape)
    return np.where(own > 0, std * reciprocal(own), 1.0), (std * (own == 0)) ** 2


def by_std(method: Callable[[Array, Batch], Array], batch: Batch, *stack: int) -> Array:
    """Gather (*stack, rows, nodes) from a method, run on each distinct `std` and its rows."""
    _, first, inverse = np.unique(batch.row, return_index=True, return_inverse=True)
    std, result = batch.take(first).get(STD), np.empty((*stack, *batch.values.shape))
    assert std is not None

    def run(group: Array) -> None:
        rows = np.flatnonzero(np.isin(inverse * (len(std) > 1), group))
        result[..., rows, :] = method(std[group[:1]], batch.take(rows))

    _in_threads(run, equal_rows(std), _THREADS if std.shape[1] in _WORTH_THREADS else 1)
    return result


def _in_threads(function: Callable[[Array], None], items: Sequence[Array], most: int) -> None:
    """Call a function on each item, in up to `most` threads that warn as this one would."""
    if (count := min(most, len(items), cpu_count())) < 2:
        for item in items:
            function(item)
        return
    # The threads fill the cores, so BLAS must not start its own.
    with threadpool_limits(1), ThreadPoolExecutor(count) as pool:
        for task in [pool.submit(copy_context().run, function, item) for item in items]:
            task.result()

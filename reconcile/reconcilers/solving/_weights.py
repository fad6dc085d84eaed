"""The weights of each row: those learnt, those rescaled by `std`, or its forecasts' sizes."""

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

# Each thread holds a copy of the covariance, which limits both their number and its size. A small
# problem spends its time in Python, where threads gain nothing.
_MOST_THREADS = 4
_NODES_WORTH_THREADS = range(5_000, 200_000)


class Weights(NamedTuple):
    """What MinT needs to reconcile rows that share a covariance W. `Projector` works with it.

    Attributes
    ----------
    solver : Solver
        Projects with W.
    guard : Guard or None
        Tames wild forecasts before that, with `robust=True`.
    """

    solver: Solver
    guard: Guard | None

    @property
    def correlates(self) -> bool:
        """Whether W may have entries off its diagonal."""
        return not isinstance(self.solver.covariance, DiagonalMatrix)

    def of_sizes(self, row: Array) -> "Weights":
        """Return the weights whose variances are the sizes of a row's (nodes,) forecasts."""
        sizes = np.abs(row)
        # A missing forecast has no say, so any positive size of the row's own scale serves for it.
        sizes[np.isnan(sizes)] = np.fmax.reduce(sizes, initial=0.0) or 1.0
        return Weights(Solver(self.solver.constraints, DiagonalMatrix(sizes)), self.guard)

    def rescaled(
        self, std: Array, estimator: CovarianceEstimator, grid: NodeGrid, reach: float | None
    ) -> "Weights":
        """Return the weights of G W G, where the diagonal G gives W the deviations in `std`.

        `std` has shape (1, nodes), and `estimator` is that of W. `reach` is as in `Guard.rescaled`.
        """
        if np.isnan(std).all():
            return self
        factors, extra_variances = _scales(std, self.solver.covariance.diagonal(), estimator, grid)
        covariance = self.solver.covariance.scaled(factors[0])
        if extra_variances.any():
            covariance = covariance.plus_diagonal(extra_variances[0])
        constraints = self.solver.constraints
        solver = Solver(constraints, covariance)
        if self.guard is None:
            return Weights(solver, None)
        diagonal_solver = solver
        if self.correlates:
            diagonal_solver = Solver(constraints, DiagonalMatrix(covariance.diagonal()))
        return Weights(solver, self.guard.rescaled(diagonal_solver, reach))


def _scales(
    std: Array, variances: Array, estimator: CovarianceEstimator, grid: NodeGrid
) -> tuple[Array, Array]:
    """Return the factors on the deviations of W, and the variances to add where W has none.

    Both have the shape of `std`, which is (rows, nodes). `variances` is the diagonal of W.
    """
    learnt = np.sqrt(variances)
    if has_gaps(std):
        std = _filled_std(std, learnt, has_units=estimator.has_units)
    if estimator.pools_slots and grid.width > 1:
        std = _pooled_by_order(std, grid)
    factors = np.where(learnt > 0, std * reciprocal(learnt), 1.0)
    extra_variances = np.where(learnt == 0, std**2, 0.0)
    return factors, extra_variances


def _filled_std(std: Array, learnt: Array, *, has_units: bool) -> Array:
    """Replace each NaN by the `learnt` deviation of its node, in the units of its row."""
    if has_units:
        return np.where(np.isnan(std), learnt, std)
    # The row's other nodes say what the units are. Unlike NumPy's median, that of pandas does not
    # warn of a row that is all NaN.
    ratios = pd.DataFrame(std / np.where(learnt > 0, learnt, np.nan))
    units = ratios.median(axis=1).fillna(1.0).to_numpy()
    return np.where(np.isnan(std), units[:, None] * learnt, std)


def _pooled_by_order(std: Array, grid: NodeGrid) -> Array:
    """Give all slots of a series and order their root mean square, so W keeps its structure."""
    starts = [slots.start for slots in grid.order_slots.values()]
    order_of_slot = grid.order_of_slot()
    squares = np.add.reduceat(std.reshape(-1, grid.width) ** 2, starts, axis=1)
    pooled = np.sqrt(squares / np.bincount(order_of_slot))
    return pooled[:, order_of_slot].reshape(std.shape)


def by_std(method: Callable[[Array, Batch], Array], batch: Batch) -> Array:
    """Call `method(std, rows)` for each distinct `std`, and gather the (rows, nodes) results.

    It gets a `std` of shape (1, nodes), and the part of the batch that has it.
    """
    # Draws repeat the caller's rows, so each of those is looked at only once.
    _, first_uses, std_of_row = np.unique(batch.row, return_index=True, return_inverse=True)
    std = batch.take(first_uses).get(STD)
    assert std is not None
    if len(std) == 1:
        std_of_row = np.zeros_like(std_of_row)
    result = np.empty(batch.values.shape)

    def run(equal_stds: Array) -> None:
        rows = np.flatnonzero(np.isin(std_of_row, equal_stds))
        result[rows] = method(std[equal_stds[:1]], batch.take(rows))

    _in_threads(run, equal_rows(std), std.shape[1])
    return result


def row_by_row(method: Callable[[Batch], Array], batch: Batch) -> Array:
    """Call `method` on a batch of each row alone, and gather the (rows, nodes) results."""
    n_rows, n_nodes = batch.values.shape
    result = np.empty((n_rows, n_nodes))

    def run(row: Array) -> None:
        result[row] = method(batch.take(row))

    _in_threads(run, list(np.arange(n_rows)[:, None]), n_nodes)
    return result


def _in_threads(function: Callable[[Array], None], groups: Sequence[Array], n_nodes: int) -> None:
    """Call a function on each group, in threads if that pays. They warn as this one would."""
    n_threads = min(_MOST_THREADS, len(groups), cpu_count())
    if n_threads < 2 or n_nodes not in _NODES_WORTH_THREADS:
        for group in groups:
            function(group)
        return
    # The threads fill the cores, so BLAS must not start its own.
    with threadpool_limits(1), ThreadPoolExecutor(n_threads) as pool:
        tasks = [pool.submit(copy_context().run, function, group) for group in groups]
        for task in tasks:
            task.result()

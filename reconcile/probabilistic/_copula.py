"""Draws that add up and are never negative, with no solve for each."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import require_choice, require_count, with_progress
from reconcile._steps import Batch, Capabilities, Causes, History, in_units, without_empty_rows
from reconcile._typing import Seed, Splitter
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import ROUNDING, Array, Box, DiagonalMatrix, Solver
from reconcile.metrics import column_means
from reconcile.probabilistic._held_out import HeldOut, held_out, without_limits
from reconcile.probabilistic._wrapper import (
    COPIES_FOR_LIMITS,
    DrawingWrapper,
    IntervalDriver,
    chunk_size,
    completed_row,
    generator,
)
from reconcile.probabilistic.laws._dependence import Copula, Sphere, memory_for_row
from reconcile.probabilistic.laws._marginals import LawTables
from reconcile.reconcilers import (
    Limits,
    Reconciler,
    WindowPlan,
    as_reconciler,
    fit_inner,
)

_MARGINALS = ("auto", "count", "continuous")
_FEWEST_DIMENSIONS = 2  # A sphere in one dimension has only two points.


class CopulaReconciler(DrawingWrapper):
    """Draws each bottom node from a non-negative distribution, and sums the draws up.

    A draw of bottom node i is F_i⁻¹(U_i). The distribution, or law, F_i has the point forecast as
    its mean, and the variance of the node's held-out errors. The uniform numbers U_i start with the
    dependence of those errors. That dependence is strengthened, if need be, until the sums vary as
    much as their own errors do. Rows are drawn independently.

    The point forecasts are those of `reconciler`, kept non-negative. A draw that breaks any other
    limit is moved to the nearest that does not, which takes a solve, and need not be whole.

    Base forecasts have shape (rows, nodes), and draws (draws, rows, nodes). It takes `std=`, as
    `GaussianReconciler` does.

    Parameters
    ----------
    reconciler : reconciler
        It gives the point forecasts, and must make the whole hierarchy add up. The hierarchy must
        have no negative weights.
    marginal : {"auto", "count", "continuous"}
        "count" is negative binomial. "continuous" is a gamma law with a mass at zero, as large as
        in the node's past actuals. "auto" takes counts if `fit` got actuals, and they are whole.
    cv : int, splitter or None
        The blocks of rows to hold out in turn. None takes the errors on the fitted rows.
    n_samples : int
        The number of draws behind quantiles.
    random_state : int, Generator or None
        Seeds those draws.

    Attributes
    ----------
    reconciler_ : reconciler
        A copy of `reconciler`, fitted on all rows, with `nonnegative` on if it has that.
    marginal_ : {"count", "continuous"}
        The kind of law in use.

    Examples
    --------
    >>> import numpy as np
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> sales = total.aggregate(np.random.default_rng(0).poisson(0.5, (200, 2)))
    >>> copula = CopulaReconciler(MinTReconciler(total, "ols"))
    >>> copula.fit(np.tile([1, 0.5, 0.5], (200, 1)), sales).predict_interval([1, 0.5, 0.5])
    (array([0., 0., 0.]), array([3., 2., 2.]))
    """

    _zero_shares: Array  # The share of each bottom node's past actuals that were zero, or NaN.

    def __init__(
        self,
        reconciler: BaseEstimator,
        *,
        marginal: str = "auto",
        cv: Splitter | None = 5,
        n_samples: int = 1000,
        random_state: Seed = 0,
    ) -> None:
        self.reconciler = reconciler
        self.marginal = marginal
        self.cv = cv
        self.n_samples = n_samples
        self.random_state = random_state

    def capabilities(self) -> Capabilities:
        inner = super().capabilities()
        exempt = {**inner.exempt, **in_units("whole numbers", self.marginal == "count")}
        return replace(inner, bounded=True, exempt=exempt)

    def _calibrate(self, history: History) -> None:
        require_choice("marginal", self.marginal, _MARGINALS)
        require_count("n_samples", self.n_samples)
        reconciler = self._nonnegative_reconciler()
        self._required_residuals(history)
        self.reconciler_ = fit_inner(reconciler, history, self._columns)

        history = without_empty_rows(history)
        errors = held_out(self.reconciler_, history, self.cv)
        if errors is None:
            errors = HeldOut(without_limits(self.reconciler_, history), history)
        self._held_out = errors
        self._learn_laws(history.y)

    def _nonnegative_reconciler(self) -> Reconciler:
        """Return an unfitted copy of `reconciler`, with `nonnegative` on if it has that."""
        reconciler = clone(as_reconciler(self.reconciler))
        if not self.hierarchy_.constraints.is_nonnegative or not reconciler.capabilities().adds_up:
            raise ValueError(
                "CopulaReconciler sums non-negative draws, so it needs a hierarchy with no "
                "negative weights, and a reconciler that makes all of it add up. Use "
                "GaussianReconciler."
            )
        if reconciler.get_params(deep=False).get("nonnegative") is False:
            reconciler.set_params(nonnegative=True)
        return reconciler

    def _learn_laws(self, actuals: Array | None) -> None:
        """Learn the kind of law and the masses at zero, from any (rows, nodes) past actuals."""
        bottom = self.hierarchy_.constraints.bottom
        self._zero_shares = np.full(len(bottom), np.nan)
        are_counts = False
        if actuals is not None:
            actuals = actuals[:, bottom]
            self._zero_shares = column_means(np.where(np.isnan(actuals), np.nan, actuals == 0))
            are_counts = not np.nan_to_num(actuals % 1).any()

        if self.marginal != "auto":
            self.marginal_ = self.marginal
        elif are_counts:
            self.marginal_ = "count"
        else:
            self.marginal_ = "continuous"

    def reconcile(self, batch: Batch) -> Array:
        rows = self.reconciler_.driver.run(batch)
        if not (rows < 0).any():
            return rows
        # The reconciler has no `nonnegative` of its own, so lift its results as 'struc' would.
        constraints = self.hierarchy_.constraints
        nearest = Solver(constraints, DiagonalMatrix(constraints.sizes()))
        limits = Limits(self._columns, nonnegative=True)
        return limits.lift_negatives(nearest, batch.holding(rows.copy()))

    @property
    def driver(self) -> "CopulaDriver":
        return CopulaDriver(self)

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((count, *batch.values.shape))
        for row, row_draws in self._by_row(batch, count, rng):
            draws[:, row] = row_draws.T
            del row_draws  # Or two rows of draws would be in memory at once.
        return draws

    def _memory_for_work(self, batch: Batch, count: int) -> int:
        hierarchy = self.hierarchy_
        entries = memory_for_row(hierarchy, self._n_dimensions(), count)
        if _has_further_limits(self._range(batch)):
            entries += COPIES_FOR_LIMITS * chunk_size(count, hierarchy.n_nodes)
        return entries

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        n_rows, n_nodes = batch.values.shape
        count = self.n_samples
        for_result = len(probabilities) * n_rows * n_nodes
        self._require_memory_for_quantiles(for_result + self._memory_for_work(batch, count))
        # Each quantile is one of the draws, so those of counts are whole.
        ranks = np.clip(np.ceil(probabilities * count - ROUNDING).astype(int) - 1, 0, count - 1)
        values = np.empty((len(probabilities), n_rows, n_nodes))
        rows = self._by_row(batch, count, generator(self.random_state))
        for row, row_draws in with_progress(rows, n_rows, "Drawing"):
            row_draws.sort(axis=1)
            values[:, row] = row_draws[:, ranks].T
            del row_draws  # Or two rows of draws would be in memory at once.
        return values

    def _n_dimensions(self) -> int:
        """Return the size of the sphere, which has a dimension for each row of errors."""
        assert self._held_out is not None
        return max(self._held_out.n_rows, _FEWEST_DIMENSIONS)

    def _by_row(
        self, batch: Batch, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        """Yield each row's position, and its draws as (nodes, draws).

        So quantiles never hold the draws of all rows.
        """
        assert self._held_out is not None
        points = self.driver.run(batch)
        box = self._range(batch)
        sphere = Sphere(self._n_dimensions())
        law_tables = LawTables(sphere.size)
        for rows, table in self._held_out.tables(batch):
            copula = Copula(table, self.hierarchy_, sphere)
            for row in rows.tolist():
                row_box = None if box is None else box.at(row)
                draws = self._draw_row(copula, law_tables, points[row], row_box, count, rng)
                if _has_further_limits(row_box):
                    self._move_within_limits(draws.T[:, None], batch.take([row]), table)
                yield row, draws
                del draws  # Before the next row's are made.

    def _draw_row(
        self,
        copula: Copula,
        law_tables: LawTables,
        point: Array,
        box: Box | None,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return (nodes, count) draws around the forecasts `point`. Fixed bottom nodes stay put."""
        constraints = self.hierarchy_.constraints
        bottom = constraints.bottom
        means = np.maximum(completed_row(constraints, point)[bottom], 0.0)
        is_free = np.ones(len(bottom), dtype=bool)
        if box is not None:
            is_free = (box.lower < box.upper)[bottom]
        deviations = copula.table.deviations[bottom] * is_free

        if self.marginal_ == "count":
            laws, needs_rounding = law_tables.counts(means, deviations, rng)
        else:
            laws = law_tables.continuous(means, deviations, self._zero_shares)
            needs_rounding = np.zeros(len(bottom), dtype=bool)
        draws = copula.draw(laws, needs_rounding & is_free, deviations, count, rng)
        draws[np.isnan(point)] = np.nan
        return draws


class CopulaDriver(IntervalDriver):
    """Answers for point forecasts that are kept non-negative, whatever the reconciler inside."""

    def is_nonnegative(self) -> bool:
        return True

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        """Lifting the negative results of the reconciler inside counts as a limit."""
        inner = self.step.reconciler_.driver
        unlifted = np.nan_to_num(inner.run(batch)[0])
        causes = inner.causes(batch, wanted, unlifted)
        return causes._replace(limits=causes.limits + wanted @ (result - unlifted))

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        plan = super().window_plan(finest, series)
        for member in plan.members:
            member.nonnegative = True
        return plan


def _has_further_limits(box: Box | None) -> bool:
    """Tell whether bounds ask for more than that values are not negative."""
    return box is not None and bool(box.lower.max() > 0 or box.upper.min() < np.inf)

"""Draws that add up and are never negative, with no solve for each."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import require_choice, require_count, warn, with_progress
from reconcile._steps import Capabilities, Causes, in_units
from reconcile._typing import Seed, Splitter
from reconcile._validation import Batch, History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    Box,
    Constraints,
    DiagonalMatrix,
    Mask,
    Solver,
    has_gaps,
    require_memory,
)
from reconcile.metrics import column_means
from reconcile.probabilistic.base._sampling import DrawingDriver, DrawingWrapper, generator
from reconcile.probabilistic.errors._held_out import HeldOut, held_out, observed, without_limits
from reconcile.probabilistic.laws._dependence import Copula
from reconcile.probabilistic.laws._marginals import Scores
from reconcile.reconcilers import (
    Limits,
    ReconcilerParts,
    WindowPlan,
    as_reconciler,
    fit_inner,
)

_MARGINALS = ("auto", "count", "continuous")
_ROUNDING = 1e-9  # So that a rank which is whole but for rounding is not rounded up.


class CopulaReconciler(DrawingWrapper):
    """Draws each bottom node from a non-negative law, and sums the draws up.

    Each law has the point forecast as its mean, and the variance of the held-out errors. The draws
    go together as those errors do, or more so, until the sums vary as much as their
    own errors. Rows are drawn independently. It takes `std=`, as `GaussianReconciler` does.

    The point forecasts are those of `reconciler`, kept non-negative. A draw that breaks any other
    limit is moved to the nearest that does not, which takes a solve, and need not be whole.

    Parameters
    ----------
    reconciler : reconciler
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
    reconciler_ : the fitted reconciler
    marginal_ : str

    Examples
    --------
    >>> from reconcile import CrossSectionalHierarchy, MinTReconciler
    >>> total = CrossSectionalHierarchy([[1, 1]])
    >>> sales = total.aggregate(np.random.default_rng(0).poisson(0.5, (200, 2)))
    >>> copula = CopulaReconciler(MinTReconciler(total, "ols"))
    >>> copula.fit(np.tile([1, 0.5, 0.5], (200, 1)), sales).predict_interval([1, 0.5, 0.5])
    (array([0., 0., 0.]), array([3., 2., 2.]))
    """

    _zero_shares: Array | None = None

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
        sums, given = self.hierarchy_.constraints, clone(as_reconciler(self.reconciler))
        if not sums.is_nonnegative or not given.capabilities().adds_up:
            raise ValueError(
                "CopulaReconciler sums non-negative draws, so it needs a hierarchy with no "
                "negative weights, and a reconciler that makes all of it add up. Use "
                "GaussianReconciler."
            )
        if given.get_params(deep=False).get("nonnegative") is False:
            given.set_params(nonnegative=True)
        self.reconciler_ = inner = fit_inner(given, history, self._columns)
        history = observed(history, "CopulaReconciler")
        self._held_out = held_out(inner, history, self.cv) or HeldOut(
            without_limits(inner, history), history
        )
        self._zero_shares, is_whole = np.full(len(sums.bottom), np.nan), False
        if history.y is not None:
            actuals = history.y[:, sums.bottom]
            self._zero_shares = column_means(np.where(np.isnan(actuals), np.nan, actuals == 0))
            is_whole = not np.nan_to_num(actuals % 1).any()
            if len(negative := sums.bottom[(actuals < 0).any(axis=0)]):
                warn(
                    f"The past actuals of {self._columns.listed(negative)} are negative at times, "
                    "which no draw will be. GaussianReconciler allows that."
                )
        self.marginal_ = self.marginal if self.marginal != "auto" else _MARGINALS[2 - is_whole]

    def reconcile(self, batch: Batch) -> Array:
        rows, sums = self.reconciler_.driver.run(batch), self.hierarchy_.constraints
        if not (rows < 0).any():
            return rows
        nearest = Solver(sums, DiagonalMatrix(sums.sizes()))
        return Limits(self._columns, True).lift_negatives(nearest, batch.holding(rows.copy()))

    @property
    def driver(self) -> "CopulaDriver":
        return CopulaDriver(self, self._driver_parts(), self._held_out, self._zero_shares)


class CopulaDriver(DrawingDriver):
    """Draws one row at a time, so that quantiles never hold the draws of all rows.

    `zero_shares` has the share of each bottom node's past actuals that were zero, or NaN.
    """

    step: CopulaReconciler
    _our_class = CopulaReconciler

    def __init__(
        self,
        step: CopulaReconciler,
        parts: ReconcilerParts,
        held_out: HeldOut | None,
        zero_shares: Array | None,
    ) -> None:
        super().__init__(step, parts, held_out)
        self._zero_shares = zero_shares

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

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((count, *batch.values.shape))
        for row, row_draws in self._by_row(batch, count, rng):
            draws[:, row] = row_draws.T
        return draws

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        n_rows, n_nodes = batch.values.shape
        count = self.step.n_samples
        require_memory(3 * count * n_nodes, "The draws for one row", "Lower n_samples.")
        ranks = np.clip(np.ceil(probabilities * count - _ROUNDING).astype(int) - 1, 0, count - 1)
        values = np.empty((len(probabilities), n_rows, n_nodes))
        rows = self._by_row(batch, count, generator(self.step.random_state))
        for row, row_draws in with_progress(rows, n_rows, "Drawing"):
            row_draws.sort(axis=1)
            values[:, row] = row_draws[:, ranks].T
            del row_draws  # Or two rows of draws would be in memory at once.
        return values

    def _by_row(
        self, batch: Batch, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        """Yield each row's position, and its draws as (nodes, draws)."""
        assert self._held_out is not None
        points = self.run(batch)
        box = self._range(batch)
        scores_for = cache(Scores)
        for rows, table in self._held_out.tables(batch):
            copula = Copula(table, self.columns.hierarchy, scores_for(len(table.known)))
            for row in rows.tolist():
                row_box = None if box is None else box.at(row)
                yield row, self._row(copula, batch.take([row]), points[row], row_box, count, rng)

    def _row(
        self,
        copula: Copula,
        batch: Batch,
        point: Array,
        box: Box | None,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Return the (nodes, count) draws of a batch of one row, whose forecasts are `point`."""
        constraints = self.columns.hierarchy.constraints
        bottom = constraints.bottom
        means = _completed(constraints, point)[bottom]
        is_free = np.ones(len(bottom), dtype=bool)
        if box is not None:
            is_free = (box.lower < box.upper)[bottom]
        deviations = copula.table.deviations[bottom] * is_free

        is_rounded: Mask = False
        if self.step.marginal_ == "count":
            values, is_rounded = copula.scores.counts(means, deviations, rng)
        else:
            assert self._zero_shares is not None
            values = copula.scores.continuous(means, deviations, self._zero_shares)
        draws = copula.draw(values, is_rounded & is_free, deviations, count, rng)
        draws[np.isnan(point)] = np.nan
        if box is not None and (box.lower.max() > 0 or box.upper.min() < np.inf):
            self._within_limits(draws.T[:, None], batch, copula.table)
        return draws


def _completed(sums: Constraints, point: Array) -> Array:
    """Share out among the nodes that the forecasts do not determine what their sums leave."""
    if not has_gaps(point):
        return point
    solver = Solver(sums, DiagonalMatrix(np.isnan(point).astype(float)))
    return np.maximum(solver.project(np.nan_to_num(point)[None])[0], 0.0)

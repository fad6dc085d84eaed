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
from reconcile.probabilistic._dependence import Copula
from reconcile.probabilistic._held_out import HeldOut, held_out, observed, without_limits
from reconcile.probabilistic._marginals import Scores
from reconcile.probabilistic._sampling import DrawingWrapper, generator
from reconcile.reconcilers import Limits, as_reconciler, fit_inner

_MARGINALS = ("auto", "count", "continuous")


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
        rows, sums = self.reconciler_.run(batch), self.hierarchy_.constraints
        if not (rows < 0).any():
            return rows
        nearest = Solver(sums, DiagonalMatrix(sums.sizes()))
        return Limits(self._columns, True).lift_negatives(nearest, batch.holding(rows.copy()))

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        own = np.nan_to_num(self.reconciler_.run(batch)[0])
        causes = self.reconciler_.causes(batch, wanted, own)
        return causes._replace(limits=causes.limits + wanted @ (result - own))

    def _draws(self, batch: Batch, count: int, rng: np.random.Generator) -> Array:
        draws = np.empty((count, *batch.values.shape))
        for row, nodes in self._by_row(batch, count, rng):
            draws[:, row] = nodes.T
        return draws

    def _quantiles(self, batch: Batch, probabilities: Array) -> Array:
        values, count = np.empty((len(probabilities), *batch.values.shape)), self.n_samples
        require_memory(3 * count * values.shape[2], "The draws for one row", "Lower n_samples.")
        ranks = np.clip(np.ceil(probabilities * count - 1e-9).astype(int) - 1, 0, count - 1)
        rows = self._by_row(batch, count, generator(self.random_state))
        for row, nodes in with_progress(rows, len(batch.values), "Drawing"):
            nodes.sort(axis=1)
            values[:, row] = nodes[:, ranks].T
            del nodes  # Or two rows of draws would be in memory at once.
        return values

    def _by_row(
        self, batch: Batch, count: int, rng: np.random.Generator
    ) -> Iterator[tuple[int, Array]]:
        """Yield each row's position, and its draws as (nodes, draws)."""
        assert self._held_out is not None
        points, box, scores = self.run(batch), self._range(batch), cache(Scores)
        for rows, table in self._held_out.tables(batch):
            copula = Copula(table, self.hierarchy_, scores(len(table.known)))
            for row in rows.tolist():
                limits = None if box is None else box.at(row)
                yield row, self._row(copula, batch.take([row]), points[row], limits, count, rng)

    def _row(
        self,
        copula: Copula,
        batch: Batch,
        point: Array,
        box: Box | None,
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        sums, table = self.hierarchy_.constraints, copula.table
        means = _completed(sums, point)[sums.bottom]
        is_free = np.ones(len(point), dtype=bool) if box is None else box.lower < box.upper
        deviations = (table.deviations * is_free)[sums.bottom]
        is_rounded: Mask = False
        if self.marginal_ == "count":
            values, is_rounded = copula.scores.counts(means, deviations, rng)
        else:
            values = copula.scores.continuous(means, deviations, self._zero_shares)
        nodes = copula.draw(values, is_rounded & is_free[sums.bottom], deviations, count, rng)
        nodes[np.isnan(point)] = np.nan
        if box is not None and (box.lower.max() > 0 or box.upper.min() < np.inf):
            self._within_limits(nodes.T[:, None], batch, table)
        return nodes


def _completed(sums: Constraints, point: Array) -> Array:
    """Share out among the nodes that the forecasts do not determine what their sums leave."""
    if not has_gaps(point):
        return point
    solver = Solver(sums, DiagonalMatrix(np.isnan(point).astype(float)))
    return np.maximum(solver.project(np.nan_to_num(point)[None])[0], 0.0)

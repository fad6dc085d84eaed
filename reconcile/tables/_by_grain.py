"""Learns by series and grain, and builds from that a reconciler for any window of a calendar."""

from collections.abc import Collection

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import prefixed, warn
from reconcile._steps import is_search, with_settings
from reconcile._typing import CovarianceLike
from reconcile._validation import Columns, History
from reconcile.covariance import (
    CovarianceEstimator,
    LearntCovariance,
    fit_side,
    make_covariance,
)
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import (
    Array,
    DiagonalMatrix,
    SlotMatrix,
)
from reconcile.reconcilers import (
    NO_NODE_LIMITS,
    FinestUpReconciler,
    Limits,
    MinTReconciler,
    Reconciler,
    as_reconciler,
    fit_inner,
)
from reconcile.tables._searching import fit_or_search
from reconcile.tables._spans import Periods
from reconcile.tables._window import Window
from reconcile.tables._windows import Windows

_STAND_IN_VALUES = 2e7
_FinestUp = FinestUpReconciler  # Pickles of format 2 name it here.


class ByGrain:
    """What a reconciler has learnt on a calendar. No cycle repeats, so slots are independent.

    Attributes
    ----------
    covariances_ : list of dicts by grain
        The fitted covariance estimators of each method in the mean.
    weights_ : array
    wrappers_ : dict by grain
        The interval wrappers, each fitted across series.
    search_ : search or None
        The search that chose the reconciler, at the finest grain.
    """

    def __init__(
        self, given: BaseEstimator, history: History, periods: Periods | None, series: Hierarchy
    ) -> None:
        self._series, self._lengths = series, {} if periods is None else periods.grains()
        self._past = {
            grain: history.rows(slice(at[0], at[-1] + 1))
            for grain in self._lengths
            if periods is not None and history.residuals is not None
            for at in [np.flatnonzero(periods.grain == grain)]
        }
        self._past = {
            grain: past
            for grain, past in self._past.items()
            if not np.isnan(past.required_residuals("")).all()
        }
        finest = next(iter(self._past.values()), History())
        self.search_ = None
        if is_search(given):
            best, self.search_ = fit_or_search(given, finest, series)
            given = clone(best)
        plan = as_reconciler(given).driver.window_plan(finest, series)
        self._members = plan.members
        self._bounds = plan.bounds
        self.weights_ = np.array(plan.weights)
        self._summary = "The errors are weighted by series and grain."
        if plan.summary is not None:
            self._summary = f"At the finest grain: {plan.summary}"
        self.covariances_ = [self._learn(member.covariance) for member in self._members]
        self._has_intervals = plan.interval_wrapper is not None
        self.wrappers_ = {}
        if plan.interval_wrapper is not None:
            wrapper = with_settings(plan.interval_wrapper, **NO_NODE_LIMITS)
            for grain, past in (self._past or {"": History()}).items():
                with prefixed(f"At the grain {grain!r}"):
                    self.wrappers_[grain] = fit_inner(wrapper, past, Columns(series))

    def summary(self) -> str:
        """Say what was chosen."""
        return self._summary

    def _learn(self, covariance: CovarianceLike) -> dict[str, CovarianceEstimator]:
        estimator = make_covariance(covariance)
        if estimator.needs_cycles:
            raise ValueError(
                f"covariance={covariance!r} has no meaning on a calendar, where no cycle repeats. "
                "Use 'ols', 'struc', 'wlsv' or 'bdshr'; or order= for fixed cycles."
            )
        if not estimator.needs_residuals or not self._past:
            return {"": fit_side(covariance, History(), Columns(self._series))}
        learnt: dict[str, CovarianceEstimator] = {}
        for grain, past in self._past.items():
            if len(past) > 1 or not learnt:
                with prefixed(f"At the grain {grain!r}"):
                    learnt[grain] = fit_side(covariance, past, Columns(self._series))
        return learnt

    def reconciler_for(self, windows: Windows, lengths: dict[str, float]) -> Reconciler:
        """Internal. `lengths` are those of the forecasts' grains."""
        columns, members = Columns(windows.hierarchy), []
        grains = list(dict.fromkeys(windows.grains))
        for member, learnt in zip(self._members, self.covariances_, strict=True):
            # Not `set_params`, since the constructor of a user's subclass may lack these two.
            mint = clone(member)
            mint.covariance = self._covariance(member, learnt, windows, lengths)
            if self._bounds is not None:
                mint.bounds = None
            past = self._stand_ins(windows, lengths) if member.robust and self._past else None
            mint.driver.fit(History(past), columns)
            members.append(mint)
        wrappers = (
            [self.wrappers_.get(grain, self.wrappers_.get("")) for grain in grains]
            if self._has_intervals
            else []
        )
        bounds = None if self._bounds is None else Limits(columns, False, self._bounds)
        window = Window(
            members,
            self.weights_,
            dict(zip(grains, wrappers, strict=False)),
            bounds,
            windows.grid.known,
            windows.remaining,
        )
        window.driver.fit(History(), columns)
        return window

    def _nearest(
        self, grain: str, among: Collection[str], lengths: dict[str, float]
    ) -> tuple[str, float]:
        """Return the grain that stands in for one, and by how much its deviations must grow."""
        if grain in among:
            return grain, 1.0
        other = min(among, key=lambda one: abs(np.log(self._lengths[one] / lengths[grain])))
        return other, (lengths[grain] / self._lengths[other]) ** 0.5

    def _covariance(
        self,
        member: MinTReconciler,
        learnt: dict[str, CovarianceEstimator],
        windows: Windows,
        lengths: dict[str, float],
    ) -> CovarianceEstimator:
        grid, grains = windows.hierarchy.grid, list(dict.fromkeys(windows.grains))
        if (fixed := learnt.get("")) is not None:
            sizes = windows.sizes if fixed.grows_with_period else np.ones(grid.width)
            variances = np.outer(fixed.operator_.diagonal(), sizes)
            if member.driver.trusts_finest_bottom:
                variances[self._series.bottom, grid.order_slots[1]] = 0.0
            return LearntCovariance(DiagonalMatrix(variances.ravel()), has_units=False)
        parts = []
        for grain in grains:
            other, growth = self._nearest(grain, learnt, lengths)
            if other != grain:
                warn(
                    f"There are too few past errors at the grain {grain!r}, so it borrows those "
                    f"of {other!r}."
                )
            matrix = learnt[other].operator_
            parts.append(matrix if growth == 1 else matrix.scaled(np.full(grid.n_series, growth)))
        whole = SlotMatrix(parts, grid.order_of_slot())
        is_diagonal = grid.n_series == 1 or all(isinstance(part, DiagonalMatrix) for part in parts)
        return LearntCovariance(
            DiagonalMatrix(whole.diagonal()) if is_diagonal else whole, has_units=True
        )

    def _stand_ins(self, windows: Windows, lengths: dict[str, float]) -> Array:
        """Return rows for the guard to learn from: each slot takes a past period of its grain."""
        grid, rng = windows.hierarchy.grid, np.random.default_rng(0)
        count = int(np.clip(_STAND_IN_VALUES / windows.hierarchy.n_nodes, 4, 64))
        rows = np.empty((count, grid.n_series, grid.width))
        for slot, grain in enumerate(windows.grains):
            other, growth = self._nearest(grain, self._past, lengths)
            past = self._past[other].required_residuals("")
            rows[:, :, slot] = growth * past[np.resize(rng.permutation(len(past)), count)]
        return rows.reshape(count, -1)

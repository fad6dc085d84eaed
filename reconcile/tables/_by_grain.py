"""Learns by series and grain, and builds from that a reconciler for any window of a calendar."""

from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import prefixed, warn
from reconcile._steps import Causes, is_search, with_settings
from reconcile._typing import CovarianceLike
from reconcile._validation import Batch, Columns, History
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
    KroneckerConstraints,
    SlotMatrix,
)
from reconcile.model_selection import AutoReconciler
from reconcile.probabilistic import CopulaReconciler, IntervalWrapper
from reconcile.reconcilers import (
    AverageReconciler,
    BottomUpReconciler,
    Limits,
    MinTReconciler,
    Reconciler,
    as_reconciler,
    fit_inner,
    named,
)
from reconcile.tables._searching import fit_or_search
from reconcile.tables._spans import Periods
from reconcile.tables._window import Window
from reconcile.tables._windows import Windows

_STAND_IN_VALUES = 2e7
_NO_OWN_LIMITS = {"bounds": None, "immutable": None}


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
        self._summary = "The errors are weighted by series and grain."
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
        wrapper = given if isinstance(given, IntervalWrapper) else None
        inner = as_reconciler(given if wrapper is None else wrapper.reconciler)
        if isinstance(wrapper, CopulaReconciler):
            inner = with_settings(inner, nonnegative=True)
        self._bounds = inner.get_params(deep=False).get("bounds")
        weights, self._members = zip(*self._methods(inner, finest), strict=True)
        self.weights_ = np.array(weights)
        self.covariances_ = [self._learn(member.covariance) for member in self._members]
        self._has_intervals, self.wrappers_ = wrapper is not None, {}
        for grain, past in (self._past or {"": History()}).items() if wrapper else ():
            with prefixed(f"At the grain {grain!r}"):
                self.wrappers_[grain] = fit_inner(
                    with_settings(given, **_NO_OWN_LIMITS), past, Columns(series)
                )

    def summary(self) -> str:
        """Say what was chosen."""
        return self._summary

    def _methods(self, given: Reconciler, finest: History) -> list[tuple[float, MinTReconciler]]:
        if isinstance(given, AutoReconciler):
            auto: Any = fit_inner(
                with_settings(given, **_NO_OWN_LIMITS), finest, Columns(self._series)
            )
            self._summary = f"At the finest grain: {auto.summary()}"
            pairs = zip(auto.weights_, auto.reconcilers_, strict=True)
            members = [
                (weight, with_settings(one, hierarchy=None, immutable=given.immutable))
                for weight, one in pairs
            ]
            for _, one in members:  # Coarse grains have too few rows to go without shrinkage.
                if given.candidates is None and one.covariance == "sam":
                    one.covariance = "shr"
        elif isinstance(given, AverageReconciler):
            own = list(named(given.reconcilers).values())
            shares = (
                np.ones(len(own))
                if given.weights is None
                else np.asarray(given.weights, dtype=float)
            )
            members = list(zip(shares / shares.sum(), own, strict=True))
        elif isinstance(given, BottomUpReconciler) and given.along is None:
            return [(1.0, _FinestUp(covariance="struc", nonnegative=bool(given.nonnegative)))]
        elif isinstance(given, MinTReconciler) and given.along is None:
            return [(1.0, clone(given).set_params(hierarchy=None))]
        else:
            raise ValueError(
                f"{given!r} has no meaning on a calendar, where no cycle repeats. Use MinT, "
                "bottom-up, AutoReconciler or a mean of them, with any interval wrapper; or "
                "order= for fixed cycles."
            )
        return [
            (weight * share, one)
            for weight, member in members
            for share, one in self._methods(member, finest)
        ]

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
            own = clone(member).set_params(
                covariance=self._covariance(member, learnt, windows, lengths)
            )
            if self._bounds is not None:
                own.set_params(bounds=None)
            past = self._stand_ins(windows, lengths) if member.robust and self._past else None
            members.append(own.fit_history(History(past), columns))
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
        return window.fit_history(History(), columns)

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
            if isinstance(member, _FinestUp):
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


class _FinestUp(MinTReconciler):
    """Bottom-up: finest bottom forecasts have no variance, and upper ones count only in gaps."""

    def reconcile(self, batch: Batch) -> Array:
        return super().reconcile(self._bottom_alone(batch))

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return super().causes(self._bottom_alone(batch), wanted, result)

    def _bottom_alone(self, batch: Batch) -> Batch:
        sums = self.hierarchy_.constraints
        assert isinstance(sums, KroneckerConstraints)
        grid = batch.values.reshape(len(batch.values), sums.series.n_nodes, -1).copy()
        is_whole = ~np.isnan(grid[:, sums.series.bottom]).any(axis=1, keepdims=True)
        grid[:, sums.series.upper] = np.where(is_whole, np.nan, grid[:, sums.series.upper])
        return batch.holding(grid.reshape(batch.values.shape))

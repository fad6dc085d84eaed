"""Keeps the forecasts of series that are never negative at or above zero.

Limits have shape (nodes, future periods of all lines), with NaN for none.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._steps import capabilities_of, has_intervals, is_search, unwrap_search, with_settings
from reconcile.forecasting._options import FORECAST, ForecastOptions
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._settled import SettledSales
from reconcile.linalg import Array
from reconcile.model_selection import AutoReconciler
from reconcile.probabilistic import CopulaReconciler, GaussianReconciler, QuantileReconciler
from reconcile.reconcilers import MinTReconciler


class Basis(NamedTuple):
    """What the base models give to reconcile with.

    If the finest grain `is_smoothed`, that gives the intervals. Without `has_errors`, there are
    only the deviations of each forecast. `has_quantiles` if every grain's one model gives those.
    Models that `are_stored` by an earlier release have no weights, and learn them in `predict`.
    """

    is_smoothed: bool
    has_errors: bool
    has_quantiles: bool
    are_stored: bool

    def draws_from_quantiles(self, reconciler: BaseEstimator | None) -> bool:
        """Tell whether intervals come from the model's quantiles, given the user's reconciler."""
        is_other_wrapper = has_intervals(reconciler) and not isinstance(
            reconciler, QuantileReconciler
        )
        return self.has_quantiles and not is_other_wrapper


def reconciler_for(history: SettledSales, options: ForecastOptions, basis: Basis) -> BaseEstimator:
    """Return the reconciler to fit."""
    is_smoothed = basis.is_smoothed
    # A copy, or a parameter that is set later would seem to be the one that was fitted.
    reconciler = None
    if options.reconciler is not None:
        reconciler = clone(options.reconciler)
    draws_from_quantiles = basis.draws_from_quantiles(reconciler)
    if draws_from_quantiles and isinstance(reconciler, QuantileReconciler):
        reconciler = reconciler.reconciler
    if reconciler is None and basis.has_errors:
        reconciler = AutoReconciler()
    elif reconciler is None:
        reconciler = MinTReconciler(covariance="struc", rescale=True)
    if basis.are_stored:  # A stored fit keeps its answers.
        reconciler = with_settings(reconciler, choice_rule="margin")
    is_all_nonnegative = _is_all_nonnegative(history)
    if is_all_nonnegative:
        method = "clip" if clips_negatives(options, is_smoothed=is_smoothed) else True
        _keep_nonnegative(reconciler, method)
    if options.coverage is None or has_intervals(reconciler):
        return reconciler
    if is_smoothed or draws_from_quantiles:  # Their intervals are added afterwards.
        return reconciler
    if is_search(reconciler):
        raise TypeError(
            "With this forecaster, coverage= needs one reconciler, and not a search. Put the "
            "search outside, as in GridSearchCV(ReconciledForecaster(...), grid, "
            "cv=reconcile.tables.DateSplit())."
        )
    if is_all_nonnegative:
        return CopulaReconciler(reconciler)
    return GaussianReconciler(reconciler)


def _keep_nonnegative(reconciler: BaseEstimator, method: str | bool) -> None:
    """Set `nonnegative` in place, wherever the user has not chosen a method for it."""
    unset = [
        path
        for path, value in reconciler.get_params().items()
        if path.rpartition("__")[2] == "nonnegative" and not value
    ]
    reconciler.set_params(**dict.fromkeys(unset, method))


def clips_negatives(options: ForecastOptions, *, is_smoothed: bool) -> bool:
    """Tell whether negative bottom forecasts are set to zero, rather than solved for exactly.

    With many sparse series that is far quicker, and as accurate. It is only for our own choice of
    model and method, since one that the user names gives its textbook answer.
    """
    return is_smoothed and options.reconciler is None


def with_signs(
    history: SettledSales,
    reconciler: BaseEstimator,
    given_limits: Mapping[str, Array],
    lines: list[Timeline],
    *,
    clips: bool,
) -> dict[str, Array]:
    """Return the user's limits, with those that the reconciler needs beside them.

    `clips` is the answer of `clips_negatives`.
    """
    series = history.sales.series
    limits = dict(given_limits)
    shape = (series.n_nodes, sum(line.n_steps for line in lines))
    if _is_all_nonnegative(history):
        if not clips and not capabilities_of(unwrap_search(reconciler)).bounded:
            limits["lower"] = np.fmax(limits.get("lower", np.nan), np.zeros(shape))
    elif history.is_nonnegative.any():
        floor = np.full(shape, np.nan)
        floor[series.bottom[history.is_nonnegative], : lines[0].n_steps] = 0.0
        for name in limits.keys() & {"fixed", "upper"}:  # The user's word overrules our guess.
            floor[limits[name] < 0] = np.nan
        limits["floor"] = floor
    return limits


def lift_intervals(columns: dict[str, Array], history: SettledSales, so_far: Array) -> None:
    """Keep the intervals of sums of non-negative series from going below what has happened."""
    if not history.sales.series.constraints.is_nonnegative:
        return
    may_be_negative = history.sales.has_part_among(~history.is_nonnegative)
    floor = np.where(may_be_negative[:, None], -np.inf, so_far).ravel()
    floor = np.fmin(floor, columns[FORECAST])
    for values in columns.values():
        np.maximum(values, floor, out=values)


def _is_all_nonnegative(history: SettledSales) -> bool:
    """Tell whether no node is negative, in the past or in the forecasts."""
    sales = history.sales
    has_negatives = (sales.bottom < 0).any(axis=0) & ~history.is_closed_bottom
    is_never_negative = history.is_nonnegative & ~has_negatives
    return bool(is_never_negative.all() and sales.series.constraints.is_nonnegative)

"""Chooses the reconciler that makes the means of quantile forecasts add up."""

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._messages import once_each, warn
from reconcile._steps import Columns, History, with_settings, without_empty_rows
from reconcile.covariance import make_covariance
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.probabilistic._held_out import held_out_table
from reconcile.probabilistic._wrapper import IntervalWrapper
from reconcile.reconcilers import (
    AverageReconciler,
    Blend,
    BlendDriver,
    CautiousMinT,
    MiddleOutReconciler,
    MinTReconciler,
    Reconciler,
    TopDownReconciler,
    WindowPlan,
    as_reconciler,
    fit_inner,
    mean_of_plans,
)

_LIMITS = ("nonnegative", "bounds", "immutable")

FEWEST_ROWS_TO_JUDGE = 20  # With fewer rows of errors, a gain would be mostly chance.
_N_BLOCKS = 5
# Correlations of errors one step ahead can mislead far ahead, so they never get more than half.
_LARGEST_WEIGHT = 0.5
# They must cut the squared error by this share. The trial cannot see the noise that the widths of
# each row add to them.
_SMALLEST_GAIN = 0.02


def reconciler_for_quantiles(given: BaseEstimator | None = None, *, has_errors: bool) -> Reconciler:
    """Return an unfitted reconciler that weights each forecast by the width of its quantiles.

    `given` is the user's choice, if there is one. `has_errors` says whether there are past
    forecasts or residuals to fit it on.
    """
    while isinstance(given, IntervalWrapper):
        given = given.reconciler
    if given is None:
        return default_reconciler(has_errors=has_errors)
    reconciler = clone(as_reconciler(given))
    if has_errors or not _needs_errors(reconciler):
        reconciler.driver.weight_by_std()
        return reconciler

    message = (
        f"{type(reconciler).__name__} learns from past errors, and there are none, so the widths "
        "of the quantiles weight the forecasts. Pass past forecasts to fit, or leave the "
        "reconciler out."
    )
    warn(FallbackWarning(message, kind="weighted_by_widths", override="reconciler"))
    parameters = reconciler.get_params(deep=False)
    limits = {name: parameters[name] for name in _LIMITS if name in parameters}
    return default_reconciler(has_errors=False).set_params(**limits)


def default_reconciler(*, has_errors: bool) -> Reconciler:
    """Return MinT by the widths. Past errors add their correlations, where those have helped."""
    if has_errors:
        return WidthsAndCorrelations()
    return MinTReconciler(covariance="ols", rescale=True)


def _needs_errors(reconciler: Reconciler) -> bool:
    """Tell whether an unfitted reconciler cannot be fitted on actuals alone."""
    if isinstance(reconciler, TopDownReconciler | MiddleOutReconciler):
        return False  # Their proportions come from the actuals.
    if isinstance(reconciler, AverageReconciler):
        return any(_needs_errors(member) for member in reconciler.driver.given_members())
    parameters = reconciler.get_params(deep=False)
    if parameters.get("covariance") is None:
        return reconciler.capabilities().learns
    is_robust = parameters.get("robust", False)
    return is_robust or make_covariance(parameters["covariance"]).needs_residuals


class WidthsAndCorrelations(Blend):
    """A mean of two MinT reconcilers that both take each forecast's variance from its `std`.

    The second also uses the correlations of past errors. Its weight is the one that was best on
    held-out rows, which is zero if they did not clearly help.
    """

    def learn(self, history: History) -> None:
        by_widths, with_correlations = self.driver.given_members()
        with once_each():  # Both members find the same faults in the history.
            members = [fit_inner(by_widths, history, self._columns)]
            history = without_empty_rows(history)
            weight = 0.0
            if len(history) >= FEWEST_ROWS_TO_JUDGE:
                members.append(fit_inner(with_correlations, history, self._columns))
                weight = _weight_of_second(members, history)
        self.reconcilers_ = members[:1]
        self.weights_ = np.ones(1)
        if weight > 0:
            self.reconcilers_ = members
            self.weights_ = np.array([1 - weight, weight])

    @property
    def driver(self) -> "WidthsAndCorrelationsDriver":
        return WidthsAndCorrelationsDriver(self)


class WidthsAndCorrelationsDriver(BlendDriver):
    """Names the two members, and on a calendar chooses their weights at the finest grain."""

    def given_members(self) -> list[Reconciler]:
        return [
            MinTReconciler(covariance="wlsv", rescale=True),
            CautiousMinT(covariance="shr", robust=True, rescale=True),
        ]

    def given_hierarchy(self) -> Hierarchy | None:
        return self.step.hierarchy

    def refitted(self, history: History, **settings: object) -> Reconciler:
        """Refit the members, but keep their weight: one number cannot overfit."""
        mean = AverageReconciler(self.step.reconcilers_, self.step.weights_)
        copy = with_settings(mean, **settings)
        copy.driver.fit(history, self.columns)
        return copy

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        fitted = WidthsAndCorrelations()
        fitted.driver.fit(finest, Columns(series))
        plans = [member.driver.window_plan(finest, series) for member in fitted.reconcilers_]
        return mean_of_plans(plans, fitted.weights_)


def _weight_of_second(members: list[Reconciler], history: History) -> float:
    """Return the weight that makes the held-out squared error least, with all levels alike."""
    hierarchy = members[0].hierarchy_
    errors: list[Array] = []
    for member in members:
        table = held_out_table(member, history, _N_BLOCKS)
        if table is None:
            return 0.0
        errors.append(table.known)
    first, second = errors
    change = second - first
    level_of_node = hierarchy.labels.level_of_node
    scales = reciprocal(np.bincount(level_of_node, np.nansum(first**2, axis=0)))[level_of_node]
    scales /= level_of_node.max() + 1
    # At a weight w, the error falls by the share 2 w slope − w² curvature.
    slope = -np.nansum(first * change, axis=0) @ scales
    curvature = np.nansum(change**2, axis=0) @ scales
    weight = float(np.clip(slope * reciprocal(curvature), 0.0, _LARGEST_WEIGHT))
    if 2 * weight * slope - weight**2 * curvature < _SMALLEST_GAIN:
        return 0.0
    return weight

"""Chooses the reconciler that makes the means of quantile forecasts add up."""

from sklearn.base import BaseEstimator, clone

from reconcile._messages import warn
from reconcile.covariance import make_covariance
from reconcile.exceptions import FallbackWarning
from reconcile.probabilistic.base._wrapper import IntervalWrapper
from reconcile.probabilistic.quantiles._correlations import WidthsAndCorrelations
from reconcile.reconcilers import (
    AverageReconciler,
    MiddleOutReconciler,
    MinTReconciler,
    Reconciler,
    TopDownReconciler,
    as_reconciler,
)

_LIMITS = ("nonnegative", "bounds", "immutable")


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

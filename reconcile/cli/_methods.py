"""The methods that the command line knows by name."""

from typing import Any

from reconcile.cli._flags import flag_of
from reconcile.cli._method_names import require_method
from reconcile.model_selection import AutoReconciler
from reconcile.probabilistic import IntervalWrapper
from reconcile.reconcilers import (
    BottomUpReconciler,
    ERMReconciler,
    IterativeReconciler,
    LevelConditionalReconciler,
    MinTReconciler,
    Reconciler,
    TopDownReconciler,
    TwoStepReconciler,
)
from reconcile.tables import ByGrain

METHODS: dict[str, type[Reconciler]] = {
    "auto": AutoReconciler,
    "bottom-up": BottomUpReconciler,
    "top-down": TopDownReconciler,
    "level-conditional": LevelConditionalReconciler,
    "two-step": TwoStepReconciler,
    "iterative": IterativeReconciler,
    "erm": ERMReconciler,
}
WITHOUT_HISTORY = ("struc", "ols", "bottom-up", "top-down")


def make_method(name: str, **limits: Any) -> Reconciler:
    name = require_method(name)
    method = METHODS[name]() if name in METHODS else MinTReconciler(covariance=name)
    given = {key: value for key, value in limits.items() if value}
    for key in given.keys() - method.get_params().keys():
        raise ValueError(f"--method {name} does not take {flag_of(key)}. Use auto or shr.")
    return method.set_params(**given)


def described(name: str, fitted: Any) -> str:
    """Say what a fitted method does, and why it was chosen."""
    fitted = unwrapped(fitted)
    has_chosen = isinstance(fitted, AutoReconciler | ByGrain) and name.lower() == "auto"
    return fitted.summary() if has_chosen else f"The method is {name}."


def unwrapped(fitted: Reconciler) -> Reconciler:
    return fitted.reconciler_ if isinstance(fitted, IntervalWrapper) else fitted

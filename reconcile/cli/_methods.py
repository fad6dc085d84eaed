"""The methods that the command line knows by name."""

from typing import Any

from reconcile.cli._flags import flag_of
from reconcile.cli._method_names import require_method
from reconcile.model_selection import AutoReconciler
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


def described(name: str, summary: str | None) -> str:
    """Say what the method `name` did. `summary` is what it says of its choice, if it made one."""
    if summary is not None and name.lower() == "auto":
        return summary
    return f"The method is {name}."

"""Makes the reconcilers that the command line knows by name."""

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
NEED_NO_ERRORS = ("struc", "ols", "size", "bottom-up", "top-down")


def make_method(
    name: str, *, nonnegative: bool = False, fix: list[str] | None = None
) -> Reconciler:
    """Return an unfitted reconciler, with the limits of `--nonnegative` and `--fix`."""
    name = require_method(name)
    if name in METHODS:
        method = METHODS[name]()
    else:
        method = MinTReconciler(covariance=name)
    limits = (("--nonnegative", "nonnegative", nonnegative), ("--fix", "immutable", fix))
    for flag, parameter, value in limits:
        if not value:
            continue
        if parameter not in method.get_params():
            raise ValueError(f"--method {name} does not take {flag}. Use auto or shr.")
        method.set_params(**{parameter: value})
    return method

"""What has changed in the stored objects of `probabilistic` and `model_selection`."""

from reconcile._migration._common import Moved, State, Upgrades, add, current

MOVED: Moved = {
    "probabilistic._added_errors": "probabilistic.base._added_errors",
    "probabilistic._dependence": "probabilistic.laws._dependence",
    "probabilistic._error_table": "probabilistic.errors._error_table",
    "probabilistic._held_out": "probabilistic.errors._held_out",
    "probabilistic._marginals": "probabilistic.laws._marginals",
    "probabilistic._parameterizations": "probabilistic.training._parameterizations",
    "probabilistic._pool": "probabilistic.errors._pool",
    "probabilistic._sampling": "probabilistic.base._sampling",
    "probabilistic._score_gradients": "probabilistic.training._score_gradients",
    "probabilistic._training": "probabilistic.training._descent",
    "probabilistic._wrapper": "probabilistic.base._wrapper",
}


def _upgrade_wrapper(state: State) -> None:
    """Format 1 held no rows out, which is what `cv=None` means."""
    add(state, cv=None)


def _upgrade_gaussian(state: State) -> None:
    """Releases kept the reconciled variances in an attribute of the wrapper itself."""
    _upgrade_wrapper(state)
    if "_known_variance" in state:
        cache = current("probabilistic._gaussian.VarianceCache")
        state["_variance_cache"] = cache(state.pop("_known_variance"))


UPGRADES: Upgrades = {
    "GaussianReconciler": _upgrade_gaussian,
    "BootstrapReconciler": _upgrade_wrapper,
}

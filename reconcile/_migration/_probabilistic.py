"""What has changed in the stored objects of `probabilistic` and `model_selection`."""

from reconcile._migration._common import State, Upgrades, add, current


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

"""What has changed in the stored objects of `probabilistic` and `model_selection`."""

from reconcile._migration._common import Moved, State, Upgrades, add

MOVED: Moved = {}


def _upgrade_wrapper(state: State) -> None:
    """Format 1 held no rows out."""
    add(state, cv=None)


def _upgrade_auto(state: State) -> None:
    add(state, _careful=None)


UPGRADES: Upgrades = {
    "GaussianReconciler": _upgrade_wrapper,
    "BootstrapReconciler": _upgrade_wrapper,
    "AutoReconciler": _upgrade_auto,
}

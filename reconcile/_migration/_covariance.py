"""What has changed in the stored objects of `covariance`, `metrics` and `datasets`."""

from reconcile._migration._common import State, Upgrades, add


def _upgrade_wishart(state: State) -> None:
    """Format 1 kept no unshrunk moments, so its tests go on using the shrunk ones."""
    add(state, _unshrunk=None)


UPGRADES: Upgrades = {"WishartCovariance": _upgrade_wishart}

"""What has changed in the stored objects of `reconcilers`, and of the packages under it."""

from reconcile._migration._common import Moved, State, Upgrades, add, current

MOVED: Moved = {}


def _upgrade_mint(state: State) -> None:
    add(state, robust=False, rescale=False, _guard=None)


def _upgrade_level_conditional(state: State) -> None:
    """Format 1 built the gap filler and each level's limits in every transform."""
    if "_whole" not in state or "_filler" in state:
        return
    bottom_up_solver = current("reconcilers._gaps.bottom_up_solver")
    level_limits = current("reconcilers._level_conditional.level_limits")
    state["_filler"] = bottom_up_solver(state["_whole"].constraints)
    state["_level_limits"] = level_limits(state["_levels"], state["_limits"])


UPGRADES: Upgrades = {
    "MinTReconciler": _upgrade_mint,
    "LevelConditionalReconciler": _upgrade_level_conditional,
}

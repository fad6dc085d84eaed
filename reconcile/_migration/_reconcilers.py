"""What has changed in the stored objects of `reconcilers`, and of the packages under it."""

from reconcile._migration._common import State, Upgrades, add, current, rename


def _upgrade_step(state: State) -> None:
    """The name `_columns` belongs to a property, which raises before a fit."""
    rename(state, _columns="_fitted_columns")


def _upgrade_mint(state: State) -> None:
    """Format 1 had no guard, and took no `std`."""
    add(state, robust=False, rescale=False, _guard=None)


def _upgrade_level_conditional(state: State) -> None:
    """Format 1 built the gap filler and each level's limits in every transform."""
    if "_whole" not in state or "_filler" in state:
        return
    bottom_up_solver = current("reconcilers.bottom_up_solver")
    level_limits = current("reconcilers._level_conditional.level_limits")
    state["_filler"] = bottom_up_solver(state["_whole"].constraints)
    state["_level_limits"] = level_limits(state["_levels"], state["_limits"])


UPGRADES: Upgrades = {
    "Step": _upgrade_step,
    "MinTReconciler": _upgrade_mint,
    "LevelConditionalReconciler": _upgrade_level_conditional,
}

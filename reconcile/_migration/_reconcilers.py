"""What has changed in the stored objects of `reconcilers`, and of the packages under it.

`MiddleOutReconciler` was stored under `reconcilers._top_down`. That module remains, so it has no
entry here, and imports the class itself.
"""

from reconcile._migration._common import Moved, State, Upgrades, add, current, rename

MOVED: Moved = {
    "reconcilers._base": "reconcilers.base._reconciler",
    "reconcilers._bounds": "reconcilers.limits._bounds",
    "reconcilers._cvxpy": "reconcilers.solving._cvxpy",
    "reconcilers._explain": "reconcilers.base._explain",
    "reconcilers._gap_sizes": "reconcilers.guards._gap_sizes",
    "reconcilers._gaps": "reconcilers.solving._gaps",
    "reconcilers._heuristics": "reconcilers.base._side_by_side",
    "reconcilers._limits": "reconcilers.limits._limits",
    "reconcilers._moves": "reconcilers.guards._moves",
    "reconcilers._nesting": "reconcilers.base._nesting",
    "reconcilers._robust": "reconcilers.guards._robust",
    "reconcilers._splitting": "reconcilers.solving._splitting",
    "reconcilers._stopped_early": "reconcilers.guards._stopped_early",
    "reconcilers._weights": "reconcilers.solving._weights",
}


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
    bottom_up_solver = current("reconcilers.solving._gaps.bottom_up_solver")
    level_limits = current("reconcilers._level_conditional.level_limits")
    state["_filler"] = bottom_up_solver(state["_whole"].constraints)
    state["_level_limits"] = level_limits(state["_levels"], state["_limits"])


UPGRADES: Upgrades = {
    "Step": _upgrade_step,
    "MinTReconciler": _upgrade_mint,
    "LevelConditionalReconciler": _upgrade_level_conditional,
}

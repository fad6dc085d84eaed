"""What has changed in the stored objects of `linalg` and `hierarchy`."""

from reconcile._migration._common import Moved, State, Upgrades, rename

# Format 2 looks for `Box` in `linalg.limits._active_set`, which must therefore keep importing it.
MOVED: Moved = {
    "linalg._active_set": {"Box": "linalg.Box"},
    "linalg._block_matrices": "linalg.matrices._blocks",
    "linalg._constraints": "linalg.sums._constraints",
    "linalg._distributed": "linalg.matrices._distributed",
    "linalg._matrices": "linalg.matrices._plain",
}


def _upgrade_matrix(state: State) -> None:
    """Rename the attributes of a matrix, which in format 1 began with an underscore."""
    names = ("variances", "values", "factor", "blocks", "width", "parts", "part_of_slot")
    rename(state, **{f"_{name}": name for name in names})


UPGRADES: Upgrades = {"StructuredMatrix": _upgrade_matrix}

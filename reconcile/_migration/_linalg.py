"""What has changed in the stored objects of `linalg` and `hierarchy`."""

from reconcile._migration._common import State, Upgrades, rename


def _upgrade_matrix(state: State) -> None:
    """Rename the attributes of a matrix, which in format 1 began with an underscore."""
    names = ("variances", "values", "factor", "blocks", "width", "parts", "part_of_slot")
    rename(state, **{f"_{name}": name for name in names})


UPGRADES: Upgrades = {"StructuredMatrix": _upgrade_matrix}

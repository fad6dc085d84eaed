"""The methods worth trying on a hierarchy: one of each family that its rows can support."""

from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import IterativeReconciler, MinTReconciler, Reconciler

_FEW_ROWS = 8  # Below this, variances are too noisy to beat a count of leaves for sure.
_ROWS_PER_UNKNOWN = 2  # An unshrunk covariance doubles the error when rows fall to this multiple.
_WIDEST_WISHART = 100
_LARGEST_ITERATIVE = 200_000


def default_candidates(
    hierarchy: Hierarchy, n_rows: int, *, only_mint: bool
) -> dict[str, Reconciler]:
    """Return candidates by name, given how many rows each fold trains on."""
    has_time, has_series = hierarchy._width > 1, hierarchy._n_series > 1
    n_constraints = hierarchy.n_nodes - hierarchy.n_bottom
    slots = hierarchy._width - hierarchy._order_slots[1].start
    in_time = "acov" if n_rows >= _ROWS_PER_UNKNOWN * slots else "sar1"
    suits = {
        "struc": n_rows < _FEW_ROWS and _counts_leaves(hierarchy),
        "wlsv": True,
        in_time: has_time,
        "shr": True,
        "bdshr": has_time and has_series,
        "wishart": has_time and not has_series and hierarchy._width <= _WIDEST_WISHART,
        "sam": n_rows >= max(_FEW_ROWS, 2 * _ROWS_PER_UNKNOWN * n_constraints),
    }
    candidates: dict[str, Reconciler] = {
        name: MinTReconciler(covariance=name) for name, is_suited in suits.items() if is_suited
    }
    if has_time and has_series and not only_mint and hierarchy.n_nodes <= _LARGEST_ITERATIVE:
        candidates[f"iterative {in_time}+shr"] = IterativeReconciler(temporal=in_time)
    return candidates


def _counts_leaves(hierarchy: Hierarchy) -> bool:
    try:
        hierarchy._leaf_counts("struc")
    except ValueError:
        return False
    return True

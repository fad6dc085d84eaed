"""The methods to try: the user's, or one of each family that the rows can support."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from reconcile._messages import listed
from reconcile._typing import Candidates
from reconcile.hierarchy import Hierarchy, NodeGrid
from reconcile.linalg import Array, reciprocal, row_squares
from reconcile.reconcilers import CautiousMinT, IterativeReconciler, Reconciler, as_reconciler

_JUMP = 1.2  # Seasons alone can make the step across the end of a cycle a little larger.
# Residuals only stand in for the errors ahead, so a smaller gain on them may not carry over.
_MARGIN = 0.05
_FEW_ROWS = 8  # Below this, variances are too noisy to beat a count of leaves for sure.
_ROWS_PER_UNKNOWN = 2  # An unshrunk covariance doubles the error when rows fall to this multiple.
_WIDEST_WISHART = 100
_LARGEST_ITERATIVE = 200_000


def default_candidates(
    hierarchy: Hierarchy, n_rows: int, *, only_mint: bool
) -> dict[str, Reconciler]:
    """Return candidates by name, given how many rows each fold trains on."""
    has_time, has_series = hierarchy.grid.width > 1, hierarchy.grid.n_series > 1
    n_constraints = hierarchy.n_nodes - hierarchy.n_bottom
    slots = hierarchy.grid.period
    in_time = "acov" if n_rows >= _ROWS_PER_UNKNOWN * slots else "sar1"
    suits = {
        "struc": n_rows < _FEW_ROWS and hierarchy.constraints.equations is None,
        "wlsv": True,
        in_time: has_time,
        "shr": True,
        "bdshr": has_time and has_series,
        "wishart": has_time and not has_series and hierarchy.grid.width <= _WIDEST_WISHART,
        "sam": n_rows >= max(_FEW_ROWS, 2 * _ROWS_PER_UNKNOWN * n_constraints),
    }
    candidates: dict[str, Reconciler] = {
        name: CautiousMinT(covariance=name) for name, is_suited in suits.items() if is_suited
    }
    if has_time and has_series and not only_mint and hierarchy.n_nodes <= _LARGEST_ITERATIVE:
        candidates[f"iterative {in_time}+shr"] = IterativeReconciler(temporal=in_time)
    return candidates


def starting_point(names: list[str], residuals: Array, grid: NodeGrid) -> tuple[list[str], float]:
    """Return the default candidates whose equal mean stands, and the gain it takes to leave it."""
    is_one_step = grid.period > 1 and not _are_from_one_origin(residuals, grid)
    margin = np.inf if is_one_step else _MARGIN
    if "struc" in names:
        return ["struc", "wlsv", "shr"], margin
    if "bdshr" in names:
        return ["shr", "bdshr", "iterative acov+shr"], margin
    if grid.period == 1:
        return ["shr"], margin  # It is itself a mean of the diagonal and the sample covariance.
    if is_one_step:
        return ["wlsv", "acov", "sar1", "shr"], margin
    return ["wishart", "sam" if "sam" in names else "shr"], margin


def _are_from_one_origin(residuals: Array, grid: NodeGrid) -> bool:
    """Tell whether each cycle's finest errors look like forecasts made at its start.

    Those are more alike within a cycle than across its end. In-sample residuals are each one step
    ahead, so what they show of errors along time does not hold for forecasts.
    """
    filled = np.nan_to_num(residuals)
    periods = grid.by_order(filled * reciprocal(np.sqrt(np.mean(filled**2, axis=0))), 1)
    steps = np.append(row_squares(np.diff(periods, axis=0)), np.nan).reshape(-1, grid.period)[:-1]
    jumps = steps[:, -1] - _JUMP * steps[:, :-1].mean(axis=1)
    return len(jumps) > 2 and bool(jumps.mean() > 2 * jumps.std(ddof=1) / np.sqrt(len(jumps)))


def named_candidates(candidates: Candidates) -> dict[str, Reconciler]:
    if not isinstance(candidates, Mapping | list | tuple) or not candidates:
        raise ValueError("candidates must be a list or a dict of reconcilers or covariance names.")
    named: dict[str, Reconciler] = {}
    for item in candidates.items() if isinstance(candidates, Mapping) else candidates:
        default = item if isinstance(item, str) else type(item).__name__
        name, candidate = item if isinstance(item, tuple) else (default, item)
        name = f"{name} {len(named) + 1}" if name in named else name
        named[name] = (
            CautiousMinT(None, candidate)
            if isinstance(candidate, str)
            else as_reconciler(candidate)
        )
    return named


def with_limits(candidate: Reconciler, **limits: Any) -> Reconciler:
    given = {
        name: value for name, value in limits.items() if value is not None and value is not False
    }
    prefix = f"{candidate.steps[-1][0]}__" if isinstance(candidate, Pipeline) else ""
    if missing := [name for name in given if prefix + name not in candidate.get_params()]:
        raise ValueError(
            f"{type(candidate).__name__} does not take {listed(missing)}. Leave it out."
        )
    return clone(candidate).set_params(**{prefix + name: value for name, value in given.items()})

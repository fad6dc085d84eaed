"""How a reconciler serves the windows of a calendar.

On a calendar no cycle repeats, so each window has a hierarchy of its own and no history in that
shape. Only MinT can work there, with a covariance that is put together from those of the grains.
So a reconciler serves a calendar by saying which mean of MinT reconcilers it stands for.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from sklearn.base import BaseEstimator

from reconcile._messages import listed
from reconcile._typing import Bounds

# The settings for a fit at one grain, whose hierarchy lacks the nodes that these limits may name.
NO_NODE_LIMITS = {"bounds": None, "immutable": None}


class WindowPlan(NamedTuple):
    """What stands for a reconciler on a calendar. Its driver's `window_plan` makes it.

    Attributes
    ----------
    members : list of MinTReconciler
        Unfitted copies with no hierarchy. Each window gets their weighted mean.
    weights : list of float
        One for each member. They sum to 1.
    bounds : (lower, upper) or None
        If given, they take the place of every member's. They are on whole periods, so a window
        must first take off the part of a period that is known already.
    summary : str or None
        What was chosen at the finest grain, if the reconciler chooses its own method.
    interval_wrapper : reconciler or None
        An unfitted wrapper, to fit across series at each grain, if there are to be intervals.
    """

    members: list[BaseEstimator]
    weights: list[float]
    bounds: Bounds | None = None
    summary: str | None = None
    interval_wrapper: BaseEstimator | None = None


def mean_of_plans(plans: list[WindowPlan], weights: Collection[float]) -> WindowPlan:
    """Return the plan of a weighted mean of reconcilers, given the plan of each."""
    members = []
    member_weights: list[float] = []
    for plan, weight in zip(plans, weights, strict=True):
        members.extend(plan.members)
        member_weights.extend(weight * share for share in plan.weights)
    return WindowPlan(members, member_weights)


def fitting_methods(kind: type[BaseEstimator]) -> dict[str, object]:
    """Return by name the methods of a class that a window would skip even in a MinT."""
    return {
        "fit": kind.fit,
        "learn": kind.learn,
        "transform": kind.transform,
        "predict": kind.predict,
    }


def forecasting_methods(kind: type[BaseEstimator]) -> dict[str, object]:
    """Return by name all the methods of a class that decide its point forecasts."""
    return fitting_methods(kind) | {
        "reconcile": kind.reconcile,
        "apply_map": kind.apply_map,
    }


def refuse_overrides(
    reconciler: BaseEstimator, theirs: Mapping[str, object], ours: Mapping[str, object]
) -> None:
    """Raise if a user's subclass has replaced a method that a calendar would not call.

    `theirs` holds such methods of the reconciler's class, and `ours` those of our class that it
    derives from.
    """
    overridden = [name for name in ours if theirs[name] is not ours[name]]
    if overridden:
        raise ValueError(
            f"{type(reconciler).__name__} overrides {listed(overridden)}, which would be ignored "
            "on a calendar: no cycle repeats there, so each window is solved by a MinT of its "
            "own. Subclass MinTReconciler and override only 'reconcile', or use order= for fixed "
            "cycles."
        )

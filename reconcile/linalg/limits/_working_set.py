"""Pivoting among only the nodes that are near a bound, which in a large problem are few."""

import numpy as np

from reconcile.linalg._arrays import Array
from reconcile.linalg.limits._active_set import BOUND_SLACK, Outcome, active_set, rounding_sizes
from reconcile.linalg.limits._box import Box
from reconcile.linalg.limits._pins import NodeSubset, Pins
from reconcile.linalg.routes._projection import Projection

_MOST_ROUNDS = 6  # If the set still grows after these, a search among all nodes is quicker.
# Nodes within this many deviations of a bound join at once. Each could otherwise cost a round.
_NEAR = 0.25


def by_working_set(projection: Projection, centre: Array, box: Box) -> Outcome | None:
    """Move (nodes, k) columns that add up into their box, or return None if that fails.

    Search among the nodes that break a bound. If others then do, add them and search again.
    """
    variances = projection.base_variances()
    slack = BOUND_SLACK * rounding_sizes(centre, box, variances)
    margin = _NEAR * np.sqrt(variances)[:, None]
    values = centre
    multipliers = np.zeros(centre.shape)
    is_working = np.zeros(len(centre), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        is_broken = ((values < box.lower - slack) | (values > box.upper + slack)).any(axis=1)
        if not (is_broken & ~is_working).any():
            return Outcome(values, multipliers, np.ones(centre.shape[1], dtype=bool))
        is_near = ((values < box.lower + margin) | (values > box.upper - margin)).any(axis=1)
        is_working |= is_broken | is_near

        nodes = np.flatnonzero(is_working)
        start = None
        if multipliers.any():
            start = multipliers[nodes]
        found = active_set(Pins(NodeSubset(projection, nodes)), centre[nodes], box.at(nodes), start)
        if not found.settled.all():
            return None
        multipliers[nodes] = found.multipliers
        values = centre + projection.covariance_times(multipliers)
        values[nodes] = found.values
    return None

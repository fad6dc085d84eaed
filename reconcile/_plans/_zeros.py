"""Moves forecasts of zero, but only as far as the others cannot meet the plan."""

from dataclasses import replace

import numpy as np

from reconcile._plans._feasibility import CRUMB, least_misses
from reconcile._plans._programme import Branches, Programme
from reconcile._plans._projection import project
from reconcile.linalg import Array, Mask

# How much more easily the other variables move. Each round cuts the error by about this factor.
_EASE = 1e3
_MOST_ROUNDS = 30
_SETTLED = 10 * CRUMB


def with_zeros_settled(programme: Programme, is_zero: Mask) -> Programme:
    """Hold some variables at the least values that let the others meet the programme."""
    values = programme.start
    if not (is_zero & (programme.least < programme.most)).any():
        return programme
    branches = programme.branches
    is_short = _falls_short(programme.holding(is_zero, values), branches)
    if is_short.any():
        variables = is_short[branches.of_variable]
        part = programme.take(is_short[branches.of_row], variables)
        values[variables] = _least_values(part, is_zero[variables])
    return programme.holding(is_zero, values)


def _least_values(programme: Programme, is_zero: Mask) -> Array:
    """Minimise the objective of the zeros alone, while the other variables move for nothing.

    Those get a large weight, and in each round start from where the last one left them.
    """
    programme = least_misses(programme).forgiven_in(programme)
    branches = programme.branches
    total_weights = branches.sum_variables(programme.weights * is_zero)
    easy_weights = _EASE * np.where(total_weights > 0, total_weights, 1.0)
    weights = np.where(is_zero, programme.weights, easy_weights[branches.of_variable])
    values = programme.start
    for _ in range(_MOST_ROUNDS):
        earlier = values
        values = project(replace(programme, centres=earlier * ~is_zero, weights=weights))
        largest = branches.largest_of_rows(abs(programme.matrix) @ np.abs(values))
        crumbs = _SETTLED * largest[branches.of_variable]
        if (np.abs(values - earlier) <= crumbs).all():
            break
    # Drop the crumbs that the rounds leave, unless a much smaller row turns out to need them.
    clean = np.where(np.abs(values - programme.start) <= crumbs, programme.start, values)
    needs_crumbs = _falls_short(programme.holding(is_zero, clean), branches)
    return np.where(needs_crumbs[branches.of_variable], values, clean)


def _falls_short(programme: Programme, branches: Branches) -> Mask:
    """Mark the branches that cannot be met."""
    return branches.sum_rows(least_misses(programme).is_missed) > 0

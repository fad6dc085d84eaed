"""Merges the forecasts that lie under the same cells, since those move in proportion.

A budget for a million forecasts then has one variable. All arrays of forecasts are flat.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile._plans._plan import Plan
from reconcile._plans._programme import Programme
from reconcile.hierarchy import first_rows, group_ids
from reconcile.linalg import Array, Mask, Sparse

# The order in which forecasts give way. One moves only if those of lower ranks cannot.
NONZERO = 0
ZERO_WITH_PAST = 1
ZERO_WITHOUT_PAST = 2


class Movable(NamedTuple):
    """How each bottom forecast may move. Each array has shape (forecasts,).

    Attributes
    ----------
    centres : array
        The forecasts, with those that are zero but for rounding as zero.
    weights : array
        Its share of a change, among those of its rank.
    ranks : int array
    floors : array
        Zero, or −inf.
    """

    centres: Array
    weights: Array
    ranks: Array
    floors: Array


class Pools(NamedTuple):
    """A `programme` with a variable for each pool of forecasts: their sum.

    Attributes
    ----------
    programme : Programme
    ranks : int array of shape (pools,)
    members, pool_of_member, shares : arrays of shape (members,)
        The forecasts under some cell, the pool of each, and its share of that.
    """

    programme: Programme
    ranks: Array
    members: Array
    pool_of_member: Array
    shares: Array

    def shared_out(self, sums: Array, forecasts: Array) -> Array:
        """Return `forecasts`, with the members of each pool that has moved sharing its new sum."""
        # A zero may have been a crumb of rounding, which the sums have not counted.
        has_moved = (sums != self.programme.centres) | (self.ranks != NONZERO)
        is_moved = has_moved[self.pool_of_member]
        planned = forecasts.copy()
        planned[self.members[is_moved]] = (sums[self.pool_of_member] * self.shares)[is_moved]
        return planned


def pool(plan: Plan, movable: Movable, *, uses_bounds: bool) -> Pools:
    """Return the programme of a plan.

    If it `uses_bounds`, a cell of one forecast is a bound on its variable, and has no row. Where
    such cells disagree, `least` exceeds `most`. A cell that has begun keeps its row, which allows
    for the rounding of what has happened.
    """
    is_bound = uses_bounds & (np.diff(plan.covers.indptr) == 1) & (plan.so_far == 0)
    columns = plan.covers.tocsc()
    members = np.flatnonzero(np.diff(columns.indptr))
    columns = columns[:, members]
    is_positive = movable.centres[members] > 0
    has_floor = movable.floors[members] == 0
    patterns = _pattern_codes(columns)
    pool_of_member = group_ids(np.array([patterns, movable.ranks[members], is_positive, has_floor]))
    firsts = first_rows(pool_of_member)
    matrix = columns[:, firsts].tocsr()

    weights = np.bincount(pool_of_member, movable.weights[members])
    centres = np.bincount(pool_of_member, movable.centres[members])
    least, most = _bounds(matrix, plan, is_bound, movable.floors[members[firsts]])
    cells = np.flatnonzero(~is_bound)
    limits = (plan.lower[cells], plan.upper[cells], plan.sizes[cells])
    programme = Programme(matrix[cells], *limits, centres, weights, least, most)
    shares = movable.weights[members] / weights[pool_of_member]
    return Pools(programme, movable.ranks[members[firsts]], members, pool_of_member, shares)


def _pattern_codes(columns: Sparse) -> Array:
    """Number the distinct columns of a CSC array, none of which is empty, by a 64-bit hash."""
    if not columns.nnz:
        return np.zeros(0, dtype=np.intp)
    entries = pd.util.hash_array(columns.data) + columns.indices.astype(np.uint64)
    hashes = np.add.reduceat(pd.util.hash_array(entries), columns.indptr[:-1])
    return pd.factorize(hashes)[0]


def _bounds(matrix: Sparse, plan: Plan, is_bound: Mask, floors: Array) -> tuple[Array, Array]:
    """Return the least and the most that each variable may be, by the cells of one forecast."""
    entries = matrix.indptr[:-1][is_bound]
    variables = matrix.indices[entries]
    ends = np.array([plan.lower[is_bound], plan.upper[is_bound]]) / matrix.data[entries]
    lower, upper = np.where(matrix.data[entries] > 0, ends, ends[::-1])
    least = floors.copy()
    most = np.full(len(floors), np.inf)
    np.maximum.at(least, variables, lower)
    np.minimum.at(most, variables, upper)
    return least, most

"""Which node splits into which on the way down to the bottom, and by what weights.

A *cut* is a set of nodes that covers each bottom node exactly once, as a level of a balanced tree
does. A `Split` leads from one cut to a finer one.

The weights of a split are given by the user, or learnt from actuals. They have shape (1 or rows,
bottom nodes), and need not sum to 1.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from reconcile._messages import warn
from reconcile._steps import Batch, Columns, Option, require_rows
from reconcile._typing import TableLike
from reconcile.exceptions import FallbackWarning
from reconcile.hierarchy import Hierarchy, whole_level
from reconcile.linalg import Array, Sparse, has_gaps, reciprocal, row_squares
from reconcile.metrics import column_means

_ROUNDING = 1e-12  # Sums, or ratios of weights, that differ by less than this share are equal.
_SLIGHT_GAP = 0.01  # A parent within this share of its parts' sum rescales them by no more.
# Parts whose sizes add up to k times their sum move by k times the gap in all. Up to this k, a few
# small negative parts do no harm.
_MAGNIFIED = 2.0


class Split(NamedTuple):
    """One step down, in which each child has one parent. `splits` makes them.

    Attributes
    ----------
    parents, children : arrays of node positions
    weights : sparse array of shape (parents, children)
        In a row that adds up, the parents' values are `weights` times the children's.
    """

    parents: Array
    children: Array
    weights: Sparse

    def parent_of_child(self) -> Array:
        """Return each child's parent, as a position in `parents`."""
        return self.weights.tocsc().indices

    def apply(self, totals: Array, shares: Array) -> Array:
        """Scale the children's `shares`, (children, k), to the parents' `totals`, (parents, k).

        Shares that sum to zero split equally. Where anything is missing, they stay as they are.
        """
        by_child = self.weights.tocsc()
        parent = by_child.indices
        sums = self.weights @ shares
        sums_to_zero = np.abs(sums) <= _ROUNDING * (abs(self.weights) @ np.abs(shares))
        # The smallest children that give a parent of 1. With weights of 1, each is 1 / their count.
        equal_fractions = by_child.data * reciprocal(row_squares(self.weights))[parent]
        sums[sums_to_zero] = 1.0
        fractions = np.where(sums_to_zero[parent], equal_fractions[:, None], shares / sums[parent])
        children = fractions * totals[parent]
        return np.where(np.isnan(children), shares, children)

    def fractions(self, weights: Array) -> Array:
        """Turn (k, children) weights of any size into (children, k) fractions of each parent."""
        return self.apply(np.ones((len(self.parents), 1)), weights.T)

    def cancelling(self, totals: Array, shares: Array) -> Array:
        """Mark where parts of both signs magnify a parent's gap, or have their signs flipped.

        The arguments are those of `apply`, and the mask has shape (parents, k).
        """
        sums = self.weights @ shares
        net = np.abs(sums)
        gross = abs(self.weights) @ np.abs(shares)
        has_mixed_signs = gross > (1 + _ROUNDING) * net
        is_scaled = net > _ROUNDING * gross  # Otherwise the split is an equal one.
        has_gap = np.abs(totals - sums) > _SLIGHT_GAP * net
        is_magnified = gross > _MAGNIFIED * net
        is_flipped = totals * sums < 0
        return has_mixed_signs & is_scaled & has_gap & (is_magnified | is_flipped)


def top_first(hierarchy: Hierarchy) -> list[str]:
    """Return the names of the levels, by how many bottom nodes their largest node sums.

    The hierarchy's own order would not do: one made from a matrix has the order of its rows.
    """
    levels = hierarchy.labels.levels
    n_leaves = np.diff(hierarchy.constraints.summing.indptr)
    return sorted(levels, key=lambda name: -n_leaves[levels[name]].max())


def splits(hierarchy: Hierarchy, level: str, chain: list[str] | None) -> list[Split]:
    """Return the steps from `level` to the bottom.

    They go through the levels in `chain`. By default that is every level below, if those all nest,
    and otherwise none.
    """
    through = chain
    if through is None:
        names = top_first(hierarchy)
        through = names[names.index(level) + 1 :]
    path = [level, *through]
    cuts = [_cut(hierarchy, name) for name in path]
    if cuts[0] is None:
        raise ValueError(f"The nodes of level {level!r} overlap, so they cannot each be split.")
    cuts.append(hierarchy.constraints.bottom)

    steps = []
    for depth, (parents, children) in enumerate(pairwise(cuts)):
        step = _split(hierarchy, parents, children)
        if step is not None:
            steps.append(step)
        elif chain is None:
            return splits(hierarchy, level, [])
        else:
            raise ValueError(
                f"Level {chain[depth]!r} does not nest in {path[depth]!r}. "
                "chain must list levels that each subdivide the one before."
            )
    return steps


def _cut(hierarchy: Hierarchy, level: str) -> Array | None:
    """Return the level's nodes, with finer ones for the bottom nodes that it does not cover.

    Return None if the level's own nodes overlap.
    """
    constraints = hierarchy.constraints
    names = top_first(hierarchy)
    covered = np.zeros(hierarchy.n_bottom)
    nodes = []
    for name in names[names.index(level) :]:
        candidates = whole_level(hierarchy, name)
        leaves = constraints.summing[candidates]
        has_leaves = np.diff(leaves.indptr) > 0
        is_new = has_leaves & (abs(leaves) @ covered == 0)
        times_covered = np.bincount(leaves[is_new].indices, minlength=len(covered))
        if times_covered.max() <= 1:
            covered += times_covered
            nodes.append(candidates[is_new])
        elif name == level:
            return None
        if covered.all():
            break
    nodes.append(constraints.bottom[covered == 0])
    return np.concatenate(nodes)


def _split(hierarchy: Hierarchy, parents: Array | None, children: Array | None) -> Split | None:
    """Return the step between two cuts, or None if one is missing or they do not nest."""
    if parents is None or children is None:
        return None
    # In a cut, each bottom node's column has one entry: the node that covers it, and its weight.
    above = hierarchy.constraints.summing[parents].tocsc()
    below = hierarchy.constraints.summing[children].tocsc()
    parent_of_leaf = above.indices
    child_of_leaf = below.indices

    # Let any one leaf of each child say what its parent and weight are. The others must agree.
    parent_of_child = np.empty(len(children), dtype=np.intp)
    parent_of_child[child_of_leaf] = parent_of_leaf
    weight_of_child = np.empty(len(children))
    weight_of_child[child_of_leaf] = above.data / below.data
    if not np.array_equal(parent_of_child[child_of_leaf], parent_of_leaf):
        return None
    implied_weights = weight_of_child[child_of_leaf] * below.data
    if not np.allclose(implied_weights, above.data, rtol=_ROUNDING, atol=0):
        return None

    positions = (parent_of_child, np.arange(len(children)))
    weights = sparse.csr_array((weight_of_child, positions), shape=(len(parents), len(children)))
    return Split(parents, children, weights)


def read_weights(weights: TableLike, what: str, columns: Columns, n_rows: int = 0) -> Array:
    """Read a table of the bottom nodes, or a mapping by their names."""
    if isinstance(weights, Mapping):
        weights = pd.Series(weights)
    values = columns.read_bottom(weights, what)
    if has_gaps(values):
        raise ValueError("proportions has a NaN. Use 0 for a node that gets nothing.")
    return values


PROPORTIONS = Option("proportions", read_weights)


def weights_for(batch: Batch, learnt: Array | None) -> Array | None:
    """Return the batch's weights: those given to `transform`, or else the `learnt` ones."""
    given = batch.get(PROPORTIONS)
    if given is not None:
        return given
    if learnt is None or len(learnt) == 1:
        return learnt
    return require_rows(learnt, batch.n_rows, "proportions")[batch.row]


def past_weights(method: str, split: Split, actuals: Array, columns: Columns) -> Array:
    """Return each bottom node's past share of its parent, from (rows, nodes) actuals.

    `split` leads straight to the bottom. The `method` "average" is the mean of child / parent,
    without the rows where the parent is zero. "of_averages" is mean child / mean parent.
    """
    parent_of_child = split.parent_of_child()
    children = actuals.T[split.children]
    is_unseen = np.isnan(children).all(axis=1)
    if is_unseen.any():
        _warn_of_no_actuals(split.children[is_unseen], columns)
        children[is_unseen] = 0.0

    # A share needs its whole parent: the sum of the parts, or else the parent's own actual.
    wholes = split.weights @ children
    wholes = np.where(np.isnan(wholes), actuals.T[split.parents], wholes)[parent_of_child]
    is_observed = ~np.isnan(children + wholes)
    parts = np.where(is_observed, children, 0.0)
    wholes = np.where(is_observed, wholes, 0.0)
    if method == "average":
        n_rows_with_share = (wholes != 0).sum(axis=1)
        shares = (parts * reciprocal(wholes)).sum(axis=1) * reciprocal(n_rows_with_share)
    else:
        shares = parts.sum(axis=1) * reciprocal(wholes.sum(axis=1))

    # If a child was never seen beside its parent, it and its siblings go by their own means.
    n_unmatched_children = np.bincount(parent_of_child, ~is_observed.any(axis=1))
    goes_by_mean = n_unmatched_children[parent_of_child] > 0
    return np.where(goes_by_mean, column_means(children.T), shares)[None, :]


def _warn_of_no_actuals(nodes: Array, columns: Columns) -> None:
    message = f"There are no actuals for {columns.listed(nodes)}, so each gets a share of zero."
    subject = columns.subject(nodes)
    warn(FallbackWarning(message, kind="no_actuals", subject=subject, override="proportions"))

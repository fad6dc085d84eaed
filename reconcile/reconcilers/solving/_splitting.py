"""Which node splits into which, on the way from a level down to the bottom."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from reconcile.hierarchy import Hierarchy, whole_level
from reconcile.linalg import Array, Sparse, reciprocal, row_squares

_CANCELLED = 1e-12
_SLIGHT = 0.01
_MAGNIFIED = 2.0


class Split(NamedTuple):
    """`parents` equal `weights` times `children`, and each child has one parent."""

    parents: Array
    children: Array
    weights: Sparse

    def apply(self, totals: Array, shares: Array) -> Array:
        """Scale columns of the children's `shares` to their parents' `totals`.

        Shares that sum to zero split equally. Where anything is missing, they stay as they are.
        """
        sums, by_child = self.weights @ shares, self.weights.tocsc()
        cancelled = np.abs(sums) <= _CANCELLED * (abs(self.weights) @ np.abs(shares))
        parent = by_child.indices
        equal = (by_child.data * reciprocal(row_squares(self.weights))[parent])[:, None]
        fractions = np.where(
            cancelled[parent], equal, shares / np.where(cancelled, 1.0, sums)[parent]
        )
        split = fractions * totals[parent]
        return np.where(np.isnan(split), shares, split)

    def cancelling(self, totals: Array, shares: Array) -> Array:
        """Mark where parts of both signs magnify a parent's gap, or have their signs flipped."""
        sums, sizes = self.weights @ shares, abs(self.weights) @ np.abs(shares)
        is_mixed = (sizes > (1 + _CANCELLED) * np.abs(sums)) & (np.abs(sums) > _CANCELLED * sizes)
        moves = np.abs(totals - sums) > _SLIGHT * np.abs(sums)
        return is_mixed & moves & ((sizes > _MAGNIFIED * np.abs(sums)) | (totals * sums < 0))


def top_first(hierarchy: Hierarchy) -> list[str]:
    """Order the levels by their largest node. Those of a matrix come in its order of rows."""
    counts = np.diff(hierarchy.constraints.summing.indptr)
    return sorted(
        hierarchy.labels.levels, key=lambda name: -counts[hierarchy.labels.levels[name]].max()
    )


def splits(hierarchy: Hierarchy, level: str, chain: list[str] | None) -> list[Split]:
    """Return the steps from `level` to the bottom.

    They follow `chain`; by default every level below, if those all nest, and otherwise none.
    """
    names = top_first(hierarchy)
    below = names[names.index(level) + 1 :]
    cuts = [_cut(hierarchy, name) for name in [level, *(below if chain is None else chain)]]
    cuts.append(hierarchy.constraints.bottom)
    if cuts[0] is None:
        raise ValueError(f"The nodes of level {level!r} overlap, so they cannot each be split.")
    steps = [_split(hierarchy, *pair) for pair in pairwise(cuts)]
    if all(step is not None for step in steps):
        return [step for step in steps if step is not None]
    if chain is None:
        return splits(hierarchy, level, [])
    broken = steps.index(None)
    raise ValueError(
        f"Level {chain[broken]!r} does not nest in {[level, *chain][broken]!r}. "
        "chain must list levels that each subdivide the one before."
    )


def _cut(hierarchy: Hierarchy, level: str) -> Array | None:
    """Cover each bottom node once: with the level, and with finer nodes where it ends early."""
    summing, names = hierarchy.constraints.summing, top_first(hierarchy)
    covered, nodes = np.zeros(hierarchy.n_bottom), []
    for name in names[names.index(level) :]:
        candidates = whole_level(hierarchy, name)
        rows = summing[candidates]
        free = (abs(rows) @ covered == 0) & (np.diff(rows.indptr) > 0)
        counts = np.bincount(rows[free].indices, minlength=len(covered))
        if counts.max() <= 1:
            covered += counts
            nodes.append(candidates[free])
        elif name == level:
            return None
        if covered.all():
            break
    return np.concatenate([*nodes, hierarchy.constraints.bottom[covered == 0]])


def _split(hierarchy: Hierarchy, parents: Array | None, children: Array | None) -> Split | None:
    if parents is None or children is None:
        return None
    above, below = (hierarchy.constraints.summing[nodes].tocsc() for nodes in (parents, children))
    parent, ratio = np.empty(len(children), dtype=np.intp), np.empty(len(children))
    parent[below.indices], ratio[below.indices] = above.indices, above.data / below.data
    same_ratio = np.allclose(ratio[below.indices] * below.data, above.data, rtol=1e-12, atol=0)
    if not (np.array_equal(parent[below.indices], above.indices) and same_ratio):
        return None
    entries = (ratio, (parent, np.arange(len(children))))
    return Split(parents, children, sparse.csr_array(entries, shape=(len(parents), len(children))))

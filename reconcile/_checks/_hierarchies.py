"""The small random hierarchies on which a reconciler with none of its own is checked."""

from collections.abc import Iterator, Sequence

import numpy as np

from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
)

_SHARE_CROSSED = 0.7  # Some pairs of crossed keys do not occur, as in real tables.

# A bottom series' values of the keys a, b and perhaps c. None ends a branch early.
_Leaf = tuple[int | None, ...]


def drawn_hierarchies(rng: np.random.Generator) -> Iterator[Hierarchy]:
    """Yield a crossed hierarchy, a ragged one, a temporal one and a cross-temporal one."""
    tree = _tree(rng)
    yield _from_leaves(_crossed(tree, rng), "a/b * c", rng)
    yield _from_leaves(_ragged(tree), "a/b/c", rng)
    yield TemporalHierarchy(int(rng.choice([4, 6, 12])))
    yield CrossTemporalHierarchy(_from_leaves(tree[-3:], "a/b", rng), TemporalHierarchy(2))


def _tree(rng: np.random.Generator) -> list[_Leaf]:
    """Return the leaves (a, b) of three branches. The last branch has an only child."""
    children_by_branch = [*rng.integers(2, 4, size=2), 1]
    leaves: list[_Leaf] = []
    for branch, n_children in enumerate(children_by_branch):
        leaves.extend((branch, child) for child in range(n_children))
    return leaves


def _crossed(tree: list[_Leaf], rng: np.random.Generator) -> list[_Leaf]:
    """Cross the leaves with a key c, whose second value only some of them have."""
    leaves = []
    for leaf in tree:
        leaves.append((*leaf, 0))
        if rng.random() < _SHARE_CROSSED:
            leaves.append((*leaf, 1))
    return leaves


def _ragged(tree: list[_Leaf]) -> list[_Leaf]:
    """Add a level c, at which a leaf has no children, an only child or two."""
    leaves: list[_Leaf] = []
    for branch, child in tree:
        if child == 1:
            leaves.append((branch, child, None))
        elif branch == 1:
            leaves.append((branch, child, 0))
        else:
            leaves.extend([(branch, child, 0), (branch, child, 1)])
    return leaves


def _from_leaves(
    leaves: Sequence[_Leaf], formula: str, rng: np.random.Generator
) -> CrossSectionalHierarchy:
    """Return the hierarchy of a formula. Half of the time, it keeps the sums of only children."""
    keys = {}
    for position, name in enumerate("abc"[: len(leaves[0])]):
        keys[name] = [leaf[position] for leaf in leaves]
    return CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=rng.random() < 0.5)

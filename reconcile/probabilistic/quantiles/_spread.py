"""Finds how the bottom nodes must move together for every sum to vary as its quantiles say.

As in `laws/_dependence.py`, a node's score is u·z, for its own vector u and a point z that all
nodes share. Give each vector the length of its node's deviation. A sum's vector is then the sum of
its parts' vectors, and its length is the sum's deviation.

Reconciling vectors makes them add up, but shortens them, which would leave intervals too narrow.
Restoring their lengths breaks the sums. So the two take turns, and what changes in the end is the
angles, which are the correlations. Lengths change only where no angles would do, as for a total
that is given as wider than its parts laid end to end.
"""

import numpy as np

from reconcile.linalg import (
    Array,
    Constraints,
    DiagonalMatrix,
    Mask,
    Solver,
    reciprocal,
    row_squares,
)

# A node with no quantiles has this many times the variance of a known one, so it just follows.
_FOLLOWING = 1e4
# Each round is a solve for every dimension, so a large hierarchy gets fewer.
_NODE_ROUNDS = 60_000
_FEWEST_ROUNDS = 2
_MOST_ROUNDS = 12


class SpreadFit:
    """Fits the bottom nodes' vectors to lengths that are wanted at every node, for one row.

    Parameters
    ----------
    constraints : Constraints
    deviations : array of shape (nodes,)
        They weight the nodes. Where `is_known` is False they are only a rough size.
    is_known : mask of shape (nodes,)
    """

    def __init__(self, constraints: Constraints, deviations: Array, is_known: Mask) -> None:
        self._constraints = constraints
        self._is_known = is_known
        # A level of a few sums then counts as much as one of many parts. By variances alone, a
        # total would give way to its parts, which know nothing of how they move together.
        variances = deviations**2 / constraints.sizes()
        variances[~is_known] *= _FOLLOWING * constraints.sizes()[~is_known]
        self._projection = Solver(constraints, DiagonalMatrix(variances)).projection
        self._n_rounds = int(np.clip(_NODE_ROUNDS / len(deviations), _FEWEST_ROUNDS, _MOST_ROUNDS))

    def vectors(self, directions: Array, lengths: Array) -> Array:
        """Return (bottom, size) vectors, which with their sums have about the (nodes,) `lengths`.

        The search starts from `directions`, which are unit vectors of the same shape.
        """
        constraints = self._constraints
        vectors = constraints.complete(directions * lengths[constraints.bottom, None])
        for _ in range(self._n_rounds):
            factors = lengths * reciprocal(np.sqrt(row_squares(vectors)))
            vectors *= np.where(self._is_known, factors, 1.0)[:, None]
            vectors = self._projection.apply(vectors)
        return vectors[constraints.at_bottom]

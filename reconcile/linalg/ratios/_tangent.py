"""The linear constraints that stand for r d = a near one point."""

from functools import cached_property

import numpy as np
from scipy import sparse

from reconcile.linalg._arrays import Array, Sparse, compact
from reconcile.linalg.sums._constraints import Constraints


class TangentConstraints(Constraints):
    """The sums of the numerators a and the denominators d, and a further node for each ratio.

    Near a point with r₀ d₀ = a₀, the constraint r d = a becomes d₀ (r − r₀) = a − r₀ d. The further
    node is either side of that. So it is a weighted sum like any other, which every route and
    every limit can handle, and nothing is divided by a d₀ that may be zero.

    Parameters
    ----------
    sums : Constraints
        Those of n numerators, followed by n denominators.
    linked : integer array of shape (ratios,)
        Which of the n series have a ratio that takes part.
    ratios : array of shape (ratios,)
        Their r₀.
    """

    def __init__(self, sums: Constraints, linked: Array, ratios: Array) -> None:
        self.equations = None
        self._sums = sums
        n_links = len(linked)
        weights = np.column_stack([np.ones(n_links), -ratios])
        nodes = np.column_stack([linked, linked + sums.n_nodes // 2])
        entries = (weights.ravel(), nodes.ravel(), 2 * np.arange(n_links + 1))
        self._links = compact(sparse.csr_array(entries, shape=(n_links, sums.n_nodes)))
        self._place_nodes(sums.n_nodes + n_links, sums.bottom)

    @cached_property
    def aggregation(self) -> Sparse:
        of_links = self._links @ self._sums.summing
        return compact(sparse.vstack([self._sums.aggregation, of_links], format="csr"))

    def sparsest_matrix(self, variances: Array) -> Sparse:
        """Compare each ratio with its own numerator and denominator, and not with their leaves."""
        of_sums = self._sums.sparsest_matrix(variances[: self._sums.n_nodes])
        identity = sparse.eye_array(self._links.shape[0])
        return compact(
            sparse.block_array([[of_sums, None], [-self._links, identity]], format="csr")
        )

    def complete(self, bottom: Array) -> Array:
        measures = self._sums.complete(bottom)
        return np.vstack([measures, self._links @ measures])

"""Removing the mean error before reconciling."""

import numpy as np

from reconcile._frames import read_table
from reconcile._steps import Batch, Capabilities, History, Step, projection
from reconcile._typing import TableLike
from reconcile.hierarchy import Hierarchy, unconstrained
from reconcile.linalg import Array
from reconcile.metrics import column_means


class BiasCorrector(Step):
    """A pipeline step that adds each node's mean residual to its forecasts.

    corrected = base + the mean of (actual − forecast). MinT assumes unbiased forecasts, so put this
    before it where they are not. It has no parameters, and needs no hierarchy. Residuals and
    forecasts have shape (rows, nodes), and one row of forecasts may be (nodes,).

    Attributes
    ----------
    bias_ : array of shape (nodes,)
        The mean residual, in the order of the columns given to `fit`; 0 where there is none.

    Examples
    --------
    The first node's forecasts were too low by 2 on average, and the second's were right.

    >>> BiasCorrector().fit([[1, 0], [3, 0]]).transform([10, 10])
    array([12., 10.])
    """

    def capabilities(self) -> Capabilities:
        return projection(linear=False, adds_up=False)

    def _hierarchy_for(self, X: TableLike | None) -> Hierarchy:
        if X is None:
            History().required_residuals("BiasCorrector")  # It raises the usual error.
        n_nodes = read_table(X, "residuals").values.shape[1]
        return unconstrained(n_nodes)

    def learn(self, history: History) -> None:
        residuals = history.required_residuals("BiasCorrector")
        self.bias_ = np.nan_to_num(column_means(residuals))

    def reconcile(self, batch: Batch) -> Array:
        return batch.values + self.bias_

    def reconcile_residuals(self, batch: Batch) -> Array:
        return batch.values - self.bias_

    def _warn_of_gaps(self, values: Array) -> None:
        """A later step fills the gaps, or warns."""

"""Removing the mean error before reconciling."""

from typing import Any

import numpy as np

from reconcile._frames import read_table
from reconcile._validation import Batch, History
from reconcile.hierarchy import CrossSectionalHierarchy, Hierarchy
from reconcile.linalg._arrays import Array
from reconcile.metrics._breakdown import column_means
from reconcile.reconcilers._transformer import NodeTransformer


class BiasCorrector(NodeTransformer):
    """A pipeline step that adds each node's mean residual to its forecasts.

    MinT assumes unbiased forecasts. Put this before it where they are not.

    Attributes
    ----------
    bias_ : array of shape (nodes,)
        The mean residual, in the order of the columns given to `fit`; 0 where there is none.

    Examples
    --------
    >>> BiasCorrector().fit([[1, 0], [3, 0]]).transform([10, 10])
    array([12., 10.])
    """

    _keeps_actuals = True

    def _hierarchy_for(self, X: Any) -> Hierarchy:
        History(X).required_residuals("BiasCorrector")
        return CrossSectionalHierarchy._unconstrained(read_table(X, "residuals").values.shape[1])

    def _learn(self, history: History) -> None:
        residuals = history.required_residuals("BiasCorrector")
        self.bias_ = np.nan_to_num(column_means(residuals))

    def _reconcile(self, batch: Batch) -> Array:
        return batch.values + self.bias_

    def _on_residuals(self, batch: Batch) -> Array:
        return batch.values - self.bias_

    def _warn_of_gaps(self, values: Array) -> None:
        """A later step fills the gaps, or warns."""

    def _scored_residuals(self, residuals: Any) -> Any:
        return self.transform_residuals(residuals)

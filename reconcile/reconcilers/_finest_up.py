"""Bottom-up in the form of MinT, which stands for `BottomUpReconciler` on a calendar."""

import numpy as np

from reconcile._steps import Causes
from reconcile._validation import Batch
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, KroneckerConstraints
from reconcile.reconcilers._mint import MinTDriver, MinTReconciler


class FinestUpReconciler(MinTReconciler):
    """Keeps the bottom series' finest forecasts, and uses the others only in their gaps.

    Summing alone would not do, since a window may lack the finest grain in places. Whoever builds
    its covariance must give those forecasts a variance of zero.
    """

    def reconcile(self, batch: Batch) -> Array:
        return super().reconcile(_bottom_series_alone(batch, self.hierarchy_))

    @property
    def driver(self) -> "FinestUpDriver":
        return FinestUpDriver(self)


class FinestUpDriver(MinTDriver):
    """Explains a result by the same forecasts that `FinestUpReconciler` made it from."""

    trusts_finest_bottom = True

    def causes(self, batch: Batch, wanted: Array, result: Array) -> Causes:
        return super().causes(_bottom_series_alone(batch, self.columns.hierarchy), wanted, result)


def _bottom_series_alone(batch: Batch, hierarchy: Hierarchy) -> Batch:
    """Blank the upper series in each period in which every bottom series has a forecast."""
    constraints = hierarchy.constraints
    assert isinstance(constraints, KroneckerConstraints)
    series = constraints.series
    grid = batch.values.reshape(len(batch.values), series.n_nodes, -1).copy()
    is_complete = ~np.isnan(grid[:, series.bottom]).any(axis=1, keepdims=True)
    grid[:, series.upper] = np.where(is_complete, np.nan, grid[:, series.upper])
    return batch.holding(grid.reshape(batch.values.shape))

"""The two-step cross-temporal heuristic."""

import numpy as np

from reconcile._messages import require_choice
from reconcile._typing import CovarianceLike
from reconcile._validation import History
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, along_time, chunks
from reconcile.reconcilers.base._side_by_side import SIDES, SideBySide


class TwoStepReconciler(SideBySide):
    """Reconciles one side, then applies the mean projection of the other, so that both hold.

    Source: Kourentzes and Athanasopoulos, as extended by Di Fonzo and Girolimetto.

    Parameters
    ----------
    hierarchy : Hierarchy
    temporal, cross_sectional : str, estimator or matrix
        The covariance of each series over time, and of each order across series.
    first : {"temporal", "cross_sectional"}
    average : {"plain", "weighted"}
        With "temporal" first: the plain mean of the orders' projections, or one weighted by order.
    nonnegative : {False, True, "clip", "kann"}
        True moves the result to the nearest non-negative one, given the temporal variances.

    Attributes
    ----------
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
    """

    def __init__(
        self,
        hierarchy: Hierarchy | None = None,
        temporal: CovarianceLike = "wlsv",
        cross_sectional: CovarianceLike = "shr",
        *,
        first: str = "temporal",
        average: str = "plain",
        nonnegative: bool | str = False,
    ) -> None:
        self.hierarchy = hierarchy
        self.temporal = temporal
        self.cross_sectional = cross_sectional
        self.first = first
        self.average = average
        self.nonnegative = nonnegative

    def learn(self, history: History) -> None:
        require_choice("first", self.first, SIDES)
        require_choice("average", self.average, ("plain", "weighted"))
        super().learn(history)
        weights = np.array(self._grid.orders, dtype=float) ** (self.average == "weighted")
        self._order_weights = weights / weights.sum()
        self._mean_in_time = None if self.first == "temporal" else self._mean_temporal_weights()

    def _mean_temporal_weights(self) -> Array:
        """Return the mean over series of the map from all slots to the finest ones."""
        count, width = self._grid.grid.n_series, self._grid.grid.width
        mean = np.empty((width, width))
        for part in chunks(width, count * width):
            units = np.tile(np.eye(width)[:, part], (count, 1))
            mean[:, part] = self._along("temporal", units).reshape(count, width, -1).mean(axis=0)
        return mean[self._grid.temporal.bottom]

    def apply_map(self, columns: Array) -> Array:
        shape = (self._grid.grid.n_series, self._grid.grid.width, columns.shape[1])
        series = self._grid.cross_sectional.bottom
        if self._mean_in_time is None:
            finest = self._along("temporal", columns).reshape(shape)[:, self._grid.temporal.bottom]
            finest = finest.reshape(shape[0], -1)
            terms = zip(self._order_weights, self._by_order, strict=True)
            bottom = sum(weight * one.projection.apply(finest)[series] for weight, one in terms)
        else:
            across = self._along("cross_sectional", columns).reshape(shape)
            bottom = along_time(self._mean_in_time, across[series])
        return self._grid.constraints.complete(np.reshape(bottom, (-1, shape[2])))

    def apply_transposed(self, columns: Array) -> Array:
        grid = self._grid.constraints.onto_bottom(columns).reshape(
            self._grid.grid.n_series, -1, columns.shape[1]
        )
        finest = self._grid.temporal.bottom
        if self._mean_in_time is not None:
            spread = along_time(self._mean_in_time.T, grid[:, finest]).reshape(columns.shape)
            return self._along("cross_sectional", spread, transposed=True)
        own, terms = (
            grid[:, finest].reshape(len(grid), -1),
            zip(self._order_weights, self._by_order, strict=True),
        )
        mean = sum(weight * one.projection.transposed(own) for weight, one in terms)
        grid[:, finest] = np.reshape(mean, (len(grid), len(finest), -1))
        return self._along("temporal", grid.reshape(columns.shape), transposed=True)

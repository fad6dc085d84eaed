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

    T_i is the MinT projection of series i along time, and M_k the one across series at the temporal
    order k. With "temporal" first, each series gets its T_i, and then every period gets the mean of
    the M_k. With "cross_sectional" first, each order gets its M_k, and then every series gets the
    mean of the T_i. The second step is the same everywhere, so it keeps what the first achieved.
    Residuals and forecasts have shape (cycles, nodes), and one cycle of forecasts may be (nodes,).

    Source: Kourentzes and Athanasopoulos, as extended by Di Fonzo and Girolimetto in
    *Cross-temporal forecast reconciliation*.

    Parameters
    ----------
    hierarchy : Hierarchy
        What must add up. Leave it out inside a `TableReconciler`, which supplies its own.
    temporal : str, estimator or matrix, default "wlsv"
        The covariance of each series over time.
    cross_sectional : str, estimator or matrix, default "shr"
        The covariance of each order across series.
    first : {"temporal", "cross_sectional"}, default "temporal"
        The side that goes first.
    average : {"plain", "weighted"}, default "plain"
        With "temporal" first: the plain mean of the M_k, or one in which each has the weight k.
    nonnegative : {False, True, "clip", "kann"}, default False
        True moves the result to the nearest non-negative one, given the temporal variances.

    Attributes
    ----------
    hierarchy_ : Hierarchy
        The hierarchy that it was fitted for.
    temporal_estimator_, cross_sectional_estimator_ : CovarianceEstimator
        The fitted covariances of the two sides.

    Examples
    --------
    The nodes are a total and its two parts, each with a year and its two halves.

    >>> from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy
    >>> both = CrossTemporalHierarchy(CrossSectionalHierarchy([[1, 1]]), TemporalHierarchy(2))
    >>> TwoStepReconciler(both, "ols", "ols").fit().transform([21, 6, 6, 6, 3, 3, 6, 3, 3])
    array([16.,  8.,  8.,  8.,  4.,  4.,  8.,  4.,  4.])
    """

    _order_weights: Array  # The weight of each M_k in their mean.
    _mean_in_time: Array | None  # The mean of the T_i, if that side goes second.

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
        weights = np.ones(len(self._grid.orders))
        if self.average == "weighted":
            weights = np.array(self._grid.orders, dtype=float)
        self._order_weights = weights / weights.sum()
        self._mean_in_time = None
        if self.first == "cross_sectional":
            self._mean_in_time = self._mean_temporal_map()

    def apply_map(self, columns: Array) -> Array:
        # The result adds up, so only the finest slots of the bottom series are worked out.
        if self._mean_in_time is None:
            bottom = self._temporal_first(columns)
        else:
            across = self._by_series(self._along("cross_sectional", columns))
            bottom = along_time(self._mean_in_time, across[self._grid.cross_sectional.bottom])
        return self._grid.constraints.complete(bottom.reshape(-1, columns.shape[1]))

    def apply_transposed(self, columns: Array) -> Array:
        on_bottom = self._by_series(self._grid.constraints.onto_bottom(columns))
        finest_slots = self._grid.temporal.bottom
        if self._mean_in_time is not None:
            on_slots = along_time(self._mean_in_time.T, on_bottom[:, finest_slots])
            return self._along("cross_sectional", on_slots.reshape(columns.shape), transposed=True)

        finest = on_bottom[:, finest_slots].reshape(len(on_bottom), -1)
        mean = np.zeros(finest.shape)
        for weight, solver in zip(self._order_weights, self._by_order, strict=True):
            mean += weight * solver.projection.transposed(finest)
        on_bottom[:, finest_slots] = mean.reshape(len(finest), len(finest_slots), -1)
        return self._along("temporal", on_bottom.reshape(columns.shape), transposed=True)

    def _temporal_first(self, columns: Array) -> Array:
        """Apply each T_i, then the mean M_k. Return (bottom series, finest slots × columns)."""
        finest = self._by_series(self._along("temporal", columns))[:, self._grid.temporal.bottom]
        finest = finest.reshape(len(finest), -1)
        bottom_series = self._grid.cross_sectional.bottom
        mean = np.zeros((len(bottom_series), finest.shape[1]))
        for weight, solver in zip(self._order_weights, self._by_order, strict=True):
            mean += weight * solver.projection.apply(finest)[bottom_series]
        return mean

    def _mean_temporal_map(self) -> Array:
        """Return the mean of the T_i, as a matrix of shape (finest slots, slots)."""
        grid = self._grid.grid
        mean = np.empty((grid.width, grid.width))
        for slots in chunks(grid.width, grid.n_series * grid.width):
            unit_columns = np.tile(np.eye(grid.width)[:, slots], (grid.n_series, 1))
            mean[:, slots] = self._by_series(self._along("temporal", unit_columns)).mean(axis=0)
        return mean[self._grid.temporal.bottom]

    def _by_series(self, columns: Array) -> Array:
        """Reshape (nodes, any) columns to (series, slots, any)."""
        grid = self._grid.grid
        return columns.reshape(grid.n_series, grid.width, columns.shape[1])

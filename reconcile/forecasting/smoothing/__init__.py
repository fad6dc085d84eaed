"""Exponential smoothing of many series at once, on plain arrays.

A `SmoothingState` takes a block of series through time. It gives forecasts, and `PastForecasts`,
whose errors give the rows for reconciliation weights and an `ErrorModel` for intervals.
"""

from reconcile.forecasting.smoothing._errors import ErrorModel, PastForecasts, is_filled
from reconcile.forecasting.smoothing._quantiles import quantile
from reconcile.forecasting.smoothing._state import BLOCK_SIZE, N_ORIGINS, Places, SmoothingState

__all__ = [
    "BLOCK_SIZE",
    "N_ORIGINS",
    "ErrorModel",
    "PastForecasts",
    "Places",
    "SmoothingState",
    "is_filled",
    "quantile",
]

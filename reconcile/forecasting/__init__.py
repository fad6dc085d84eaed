"""From a history of bottom series to forecasts that add up."""

from reconcile.forecasting._forecaster import ReconciledForecaster

__all__ = ["ReconciledForecaster"]

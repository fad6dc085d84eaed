"""Reconciling placed forecasts, and allowing for series that come and go."""

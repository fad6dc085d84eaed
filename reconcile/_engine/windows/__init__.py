"""Placing rows on arrays: a window is the stretch of time within which forecasts add up."""

"""A plan for a forecaster: its `_cells` in the history, and the `_planned` forecasts."""

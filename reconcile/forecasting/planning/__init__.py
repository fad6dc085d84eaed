"""A plan for a forecaster: its rows as `_cells`, and the `_planned` forecasts that meet them."""

"""Where the classes and functions that a release could store are now.

A pickle names each by its module. Each key is such a module that is gone. It leads to the module
that has all of those names now, or else to the path of each. Paths leave out "reconcile.".
"""

MOVED: dict[str, str | dict[str, str]] = {
    "_schema._rates": "_schema._sums_or_means",
    "_steps._driver": "_steps._step",
    "forecasting._base_forecasts": {
        "BaseForecasts": "forecasting.models._stored_models.StoredModels",
    },
    "forecasting._sales": {
        "Sales": "_migration._old_classes.OldSales",
    },
    "forecasting._sources": {
        "Function": "forecasting.models._on_tables.Function",
        "Global": "forecasting.models._on_tables.Global",
        "PerSeries": "forecasting.models._per_series.PerSeries",
    },
    "forecasting.models._base_forecasts": {
        "BaseForecasts": "forecasting.models._stored_models.StoredModels",
    },
    "linalg._active_set": "linalg.limits._box",
    "linalg._block_matrices": "linalg.matrices._blocks",
    "linalg._constraints": "linalg.sums._constraints",
    "linalg._distributed": "linalg.matrices._distributed",
    "linalg._matrices": "linalg.matrices._plain",
    "model_selection._auto_driver": "model_selection._auto",
    "probabilistic._added_errors": "probabilistic.base._added_errors",
    "probabilistic._dependence": "probabilistic.laws._dependence",
    "probabilistic._error_table": "probabilistic.errors._error_table",
    "probabilistic._held_out": "probabilistic.errors._held_out",
    "probabilistic._parameterizations": "probabilistic.training._parameterizations",
    "probabilistic._pool": "probabilistic.errors._pool",
    "probabilistic._sampling": "probabilistic.base._sampling",
    "probabilistic._training": {
        "Adam": "probabilistic.training._descent.Adam",
        "Examples": "probabilistic.training._examples.Examples",
        "Objective": "probabilistic.training._descent.Objective",
    },
    "probabilistic._wrapper": "probabilistic.base._wrapper",
    "probabilistic.conditioning._driver": "probabilistic._conditioning",
    "reconcilers._base": "reconcilers.base._reconciler",
    "reconcilers._heuristics": "reconcilers.base._side_by_side",
    "reconcilers._limits": "reconcilers.limits._limits",
    "reconcilers._mint_driver": "reconcilers._mint",
    "reconcilers._splitting": "reconcilers.solving._splitting",
    "reconcilers._weights": "reconcilers.solving._weights",
    "reconcilers.base._driver": "reconcilers.base._reconciler",
    "tables._by_grain": {
        "ByGrain": "_engine.learning._by_grain.ByGrain",
        "_FinestUp": "reconcilers._finest_up.FinestUpReconciler",
    },
    "tables._calendar": {
        "Calendar": "_time._cadence.Cadence",
        "Dating": "_time._cycles.Dating",
    },
    "tables._clock": {
        "Clock": "_migration._old_classes.OldClock",
    },
    "tables._grains": "_time._grains",
    "tables._group": "_engine._group",
    "tables._layout": {
        "Layout": "_migration._old_classes.OldLayout",
    },
    "tables._past_errors": "_engine.learning._past_errors",
    "tables._spans": "_time._spans",
}

"""Make forecasts for totals, parts, years and months add up."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from reconcile._migration import serve_moved_modules as _serve_moved_modules

if TYPE_CHECKING:
    from reconcile import (
        covariance,
        datasets,
        exceptions,
        forecasting,
        metrics,
        model_selection,
        plotting,
        probabilistic,
        tables,
    )
    from reconcile._checks import check_reconciler
    from reconcile.forecasting import ReconciledForecaster
    from reconcile.hierarchy import (
        CrossSectionalHierarchy,
        CrossTemporalHierarchy,
        Hierarchy,
        TemporalHierarchy,
    )
    from reconcile.model_selection import AutoReconciler, ReconciledRegressor
    from reconcile.reconcilers import (
        AverageReconciler,
        BiasCorrector,
        BottomUpReconciler,
        ConvexReconciler,
        ERMReconciler,
        HorizonWiseReconciler,
        IterativeReconciler,
        LevelConditionalReconciler,
        MiddleOutReconciler,
        MinTReconciler,
        RatioReconciler,
        Reconciler,
        ReconcilerPipeline,
        TopDownReconciler,
        TwoStepReconciler,
    )
    from reconcile.tables import TableReconciler

__version__ = "1.2.0"

__all__ = [
    "AutoReconciler",
    "AverageReconciler",
    "BiasCorrector",
    "BottomUpReconciler",
    "ConvexReconciler",
    "CrossSectionalHierarchy",
    "CrossTemporalHierarchy",
    "ERMReconciler",
    "Hierarchy",
    "HorizonWiseReconciler",
    "IterativeReconciler",
    "LevelConditionalReconciler",
    "MiddleOutReconciler",
    "MinTReconciler",
    "RatioReconciler",
    "ReconciledForecaster",
    "ReconciledRegressor",
    "Reconciler",
    "ReconcilerPipeline",
    "TableReconciler",
    "TemporalHierarchy",
    "TopDownReconciler",
    "TwoStepReconciler",
    "check_reconciler",
    "covariance",
    "datasets",
    "exceptions",
    "forecasting",
    "metrics",
    "model_selection",
    "plotting",
    "probabilistic",
    "tables",
]

# Each name is imported on first use, so that `reconcile --help` need not wait for pandas.
_PACKAGES = (
    "covariance",
    "datasets",
    "exceptions",
    "forecasting",
    "hierarchy",
    "linalg",
    "metrics",
    "model_selection",
    "plotting",
    "probabilistic",
    "reconcilers",
    "tables",
)
_PACKAGE_OF = {
    "AutoReconciler": "model_selection",
    "AverageReconciler": "reconcilers",
    "BiasCorrector": "reconcilers",
    "BottomUpReconciler": "reconcilers",
    "ConvexReconciler": "reconcilers",
    "CrossSectionalHierarchy": "hierarchy",
    "CrossTemporalHierarchy": "hierarchy",
    "ERMReconciler": "reconcilers",
    "Hierarchy": "hierarchy",
    "HorizonWiseReconciler": "reconcilers",
    "IterativeReconciler": "reconcilers",
    "LevelConditionalReconciler": "reconcilers",
    "MiddleOutReconciler": "reconcilers",
    "MinTReconciler": "reconcilers",
    "RatioReconciler": "reconcilers",
    "ReconciledForecaster": "forecasting",
    "ReconciledRegressor": "model_selection",
    "Reconciler": "reconcilers",
    "ReconcilerPipeline": "reconcilers",
    "TableReconciler": "tables",
    "TemporalHierarchy": "hierarchy",
    "TopDownReconciler": "reconcilers",
    "TwoStepReconciler": "reconcilers",
    "check_reconciler": "_checks",
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return _import_module(f"reconcile.{name}")
    if name in _PACKAGE_OF:
        return getattr(_import_module(f"reconcile.{_PACKAGE_OF[name]}"), name)
    raise AttributeError(f"module 'reconcile' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_PACKAGES, *_PACKAGE_OF})


_serve_moved_modules()

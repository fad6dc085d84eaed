"""Make forecasts for totals, parts, years and months add up."""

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
from reconcile._migration import restore_moved_modules as _restore_moved_modules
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
    Reconciler,
    ReconcilerPipeline,
    TopDownReconciler,
    TwoStepReconciler,
)
from reconcile.tables import TableReconciler

_restore_moved_modules()

__version__ = "1.1.0"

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

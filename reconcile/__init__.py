"""Make forecasts for totals, parts, years and months add up."""

from reconcile import covariance, datasets, exceptions, metrics
from reconcile.hierarchy import (
    CrossSectionalHierarchy,
    CrossTemporalHierarchy,
    Hierarchy,
    TemporalHierarchy,
)
from reconcile.reconcilers import (
    AverageReconciler,
    BiasCorrector,
    BottomUpReconciler,
    ConvexReconciler,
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

__version__ = "1.0.0"

__all__ = [
    "AverageReconciler",
    "BiasCorrector",
    "BottomUpReconciler",
    "ConvexReconciler",
    "CrossSectionalHierarchy",
    "CrossTemporalHierarchy",
    "Hierarchy",
    "HorizonWiseReconciler",
    "IterativeReconciler",
    "LevelConditionalReconciler",
    "MiddleOutReconciler",
    "MinTReconciler",
    "Reconciler",
    "ReconcilerPipeline",
    "TemporalHierarchy",
    "TopDownReconciler",
    "TwoStepReconciler",
    "covariance",
    "datasets",
    "exceptions",
    "metrics",
]

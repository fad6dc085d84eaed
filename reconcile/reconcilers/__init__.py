"""Estimators that make forecasts add up."""

from reconcile.reconcilers._average import AverageReconciler
from reconcile.reconcilers._base import Reconciler
from reconcile.reconcilers._bias import BiasCorrector
from reconcile.reconcilers._bottom_up import BottomUpReconciler
from reconcile.reconcilers._convex import ConvexReconciler
from reconcile.reconcilers._erm import ERMReconciler
from reconcile.reconcilers._horizon_wise import HorizonWiseReconciler
from reconcile.reconcilers._iterative import IterativeReconciler
from reconcile.reconcilers._level_conditional import LevelConditionalReconciler
from reconcile.reconcilers._mint import MinTReconciler
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers._top_down import MiddleOutReconciler, TopDownReconciler
from reconcile.reconcilers._two_step import TwoStepReconciler

__all__ = [
    "AverageReconciler",
    "BiasCorrector",
    "BottomUpReconciler",
    "ConvexReconciler",
    "ERMReconciler",
    "HorizonWiseReconciler",
    "IterativeReconciler",
    "LevelConditionalReconciler",
    "MiddleOutReconciler",
    "MinTReconciler",
    "Reconciler",
    "ReconcilerPipeline",
    "TopDownReconciler",
    "TwoStepReconciler",
]

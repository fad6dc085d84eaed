"""Estimators that make forecasts add up."""

from reconcile._steps import Capabilities
from reconcile._validation import Batch, History, Option
from reconcile.reconcilers._average import AverageReconciler, Blend, named
from reconcile.reconcilers._base import Reconciler, run_draws
from reconcile.reconcilers._bias import BiasCorrector
from reconcile.reconcilers._bottom_up import BottomUpReconciler
from reconcile.reconcilers._bounds import BOUNDS, FIXED
from reconcile.reconcilers._convex import ConvexReconciler
from reconcile.reconcilers._erm import ERMReconciler
from reconcile.reconcilers._gaps import bottom_up_solver, filled, reconcile_linearly
from reconcile.reconcilers._horizon_wise import HorizonWiseReconciler, TakesHorizon
from reconcile.reconcilers._iterative import IterativeReconciler
from reconcile.reconcilers._level_conditional import LevelConditionalReconciler
from reconcile.reconcilers._limits import Limits, solve_within
from reconcile.reconcilers._mint import CautiousMinT, MinTReconciler, checked_solver
from reconcile.reconcilers._nesting import (
    Composite,
    as_reconciler,
    errors_left,
    first_hierarchy,
    fit_inner,
)
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers._top_down import MiddleOutReconciler, TopDownReconciler
from reconcile.reconcilers._two_step import TwoStepReconciler

__all__ = [
    "AverageReconciler",
    "Batch",
    "BiasCorrector",
    "BottomUpReconciler",
    "Capabilities",
    "ConvexReconciler",
    "ERMReconciler",
    "History",
    "HorizonWiseReconciler",
    "IterativeReconciler",
    "LevelConditionalReconciler",
    "MiddleOutReconciler",
    "MinTReconciler",
    "Option",
    "Reconciler",
    "ReconcilerPipeline",
    "TopDownReconciler",
    "TwoStepReconciler",
]

"""Estimators that make forecasts add up."""

# The module of an estimator holds its driver too, if it needs one of its own. `_reconciler` and
# `_composite` have the base classes.

from reconcile._steps import Batch, Capabilities, History, Option
from reconcile.reconcilers._average import AverageReconciler
from reconcile.reconcilers._bias import BiasCorrector
from reconcile.reconcilers._bottom_up import BottomUpReconciler, FinestUpReconciler
from reconcile.reconcilers._bounds import BOUNDS, FIXED
from reconcile.reconcilers._composite import (
    Blend,
    BlendDriver,
    Composite,
    CompositeDriver,
    TakesHorizon,
    as_reconciler,
    errors_left,
    first_hierarchy,
    fit_inner,
)
from reconcile.reconcilers._convex import ConvexReconciler
from reconcile.reconcilers._erm import ERMReconciler
from reconcile.reconcilers._horizon_wise import HorizonWiseReconciler
from reconcile.reconcilers._level_conditional import LevelConditionalReconciler
from reconcile.reconcilers._limits import Limits, solve_within
from reconcile.reconcilers._mint import CautiousMinT, MinTReconciler
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers._projector import (
    bottom_up_solver,
    checked_solver,
    filled,
    reconcile_linearly,
)
from reconcile.reconcilers._ratio import RatioReconciler
from reconcile.reconcilers._ratio_problem import stacked_hierarchy
from reconcile.reconcilers._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers._side_by_side import IterativeReconciler, TwoStepReconciler
from reconcile.reconcilers._top_down import MiddleOutReconciler, TopDownReconciler
from reconcile.reconcilers._updatable import Updatable, UpdatableDriver
from reconcile.reconcilers._window_plan import (
    NO_NODE_LIMITS,
    WindowPlan,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)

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
    "RatioReconciler",
    "Reconciler",
    "ReconcilerPipeline",
    "TopDownReconciler",
    "TwoStepReconciler",
]

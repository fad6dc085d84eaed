"""Estimators that make forecasts add up."""

# Each module here holds an estimator, with its driver if it needs one of its own. What they share
# is in the subpackages: `base`, `limits`, `guards` and `solving`.

from reconcile._steps import Capabilities
from reconcile._validation import Batch, History, Option
from reconcile.reconcilers._average import AverageReconciler
from reconcile.reconcilers._bias import BiasCorrector
from reconcile.reconcilers._bottom_up import BottomUpReconciler
from reconcile.reconcilers._convex import ConvexReconciler
from reconcile.reconcilers._erm import ERMReconciler
from reconcile.reconcilers._finest_up import FinestUpReconciler
from reconcile.reconcilers._horizon_wise import HorizonWiseReconciler
from reconcile.reconcilers._iterative import IterativeReconciler
from reconcile.reconcilers._level_conditional import LevelConditionalReconciler
from reconcile.reconcilers._middle_out import MiddleOutReconciler
from reconcile.reconcilers._mint import CautiousMinT, MinTReconciler
from reconcile.reconcilers._pipeline import ReconcilerPipeline
from reconcile.reconcilers._top_down import TopDownReconciler
from reconcile.reconcilers._two_step import TwoStepReconciler
from reconcile.reconcilers._updatable import Updatable, UpdatableDriver
from reconcile.reconcilers.base._blend import Blend, BlendDriver
from reconcile.reconcilers.base._composite import Composite, CompositeDriver
from reconcile.reconcilers.base._nesting import (
    as_reconciler,
    errors_left,
    first_hierarchy,
    fit_inner,
)
from reconcile.reconcilers.base._reconciler import Reconciler, ReconcilerDriver
from reconcile.reconcilers.base._takes_horizon import TakesHorizon
from reconcile.reconcilers.base._window_plan import (
    NO_NODE_LIMITS,
    WindowPlan,
    forecasting_methods,
    mean_of_plans,
    refuse_overrides,
)
from reconcile.reconcilers.guards._singular import checked_solver
from reconcile.reconcilers.limits._bounds import BOUNDS, FIXED
from reconcile.reconcilers.limits._limits import Limits, solve_within
from reconcile.reconcilers.ratios._estimator import RatioReconciler
from reconcile.reconcilers.ratios._measures import stacked_hierarchy
from reconcile.reconcilers.solving._gaps import bottom_up_solver, filled, reconcile_linearly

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

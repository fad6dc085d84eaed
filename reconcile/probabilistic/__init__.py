"""Coherent distributions, draws and intervals."""

from reconcile.probabilistic._bootstrap import BootstrapReconciler
from reconcile.probabilistic._conditioning import ConditioningReconciler
from reconcile.probabilistic._conformal import ConformalReconciler
from reconcile.probabilistic._copula import CopulaReconciler
from reconcile.probabilistic._gaussian import GaussianReconciler
from reconcile.probabilistic._quantile import QuantileReconciler
from reconcile.probabilistic._reordering import reorder_draws
from reconcile.probabilistic._score_optimal import ScoreOptimalReconciler
from reconcile.probabilistic._wrapper import IntervalWrapper
from reconcile.probabilistic.quantiles._forecast import QuantileForecast
from reconcile.probabilistic.quantiles._past import QuantilePast
from reconcile.probabilistic.quantiles._reading import quantile_moments, sorted_quantiles
from reconcile.probabilistic.quantiles._weighting import reconciler_for_quantiles

__all__ = [
    "BootstrapReconciler",
    "ConditioningReconciler",
    "ConformalReconciler",
    "CopulaReconciler",
    "GaussianReconciler",
    "QuantileReconciler",
    "ScoreOptimalReconciler",
    "reorder_draws",
]

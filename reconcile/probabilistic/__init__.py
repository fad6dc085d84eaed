"""Coherent distributions, draws and intervals."""

# Each module here holds a public estimator, with its driver, or a public function. What they are
# built from is in the subpackages: `base`, `conditioning`, `errors`, `laws`, `quantiles` and
# `training`.

from reconcile.probabilistic._bootstrap import BootstrapReconciler
from reconcile.probabilistic._conditioning import ConditioningReconciler
from reconcile.probabilistic._conformal import ConformalReconciler
from reconcile.probabilistic._copula import CopulaReconciler
from reconcile.probabilistic._gaussian import GaussianReconciler
from reconcile.probabilistic._quantile import QuantileReconciler
from reconcile.probabilistic._reordering import reorder_draws
from reconcile.probabilistic._score_optimal import ScoreOptimalReconciler
from reconcile.probabilistic.base._wrapper import IntervalWrapper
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

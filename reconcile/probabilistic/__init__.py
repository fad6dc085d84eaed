"""Coherent distributions, draws and intervals."""

# Each module here holds a public estimator, with its driver, or a public function. What they are
# built from is in the subpackages: `base`, `errors`, `laws` and `training`.

from reconcile.probabilistic._bootstrap import BootstrapReconciler
from reconcile.probabilistic._conformal import ConformalReconciler
from reconcile.probabilistic._copula import CopulaReconciler
from reconcile.probabilistic._gaussian import GaussianReconciler
from reconcile.probabilistic._reordering import reorder_draws
from reconcile.probabilistic._score_optimal import ScoreOptimalReconciler
from reconcile.probabilistic.base._wrapper import IntervalWrapper

__all__ = [
    "BootstrapReconciler",
    "ConformalReconciler",
    "CopulaReconciler",
    "GaussianReconciler",
    "ScoreOptimalReconciler",
    "reorder_draws",
]

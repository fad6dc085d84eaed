"""What is learnt for a model that gives quantiles."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from reconcile._engine._windows import Windows
from reconcile._engine.learning._by_grain import ByGrain
from reconcile._engine.learning._by_node import ByNode
from reconcile._engine.learning._past import with_missing_sums
from reconcile._reading.time import Periods
from reconcile._steps import History, is_search
from reconcile._typing import Seed
from reconcile.hierarchy import Hierarchy
from reconcile.probabilistic import (
    ConditioningReconciler,
    QuantilePast,
    QuantileReconciler,
    reconciler_for_quantiles,
)
from reconcile.reconcilers import Reconciler


class ForQuantiles(NamedTuple):
    """The reconciler of the distributions' `means`, and what it takes to draw around those."""

    means: ByNode | ByGrain
    past: QuantilePast
    n_samples: int | None
    random_state: Seed

    @staticmethod
    def fit(
        given: BaseEstimator, history: History, periods: Periods | None, hierarchy: Hierarchy
    ) -> "ForQuantiles":
        """Learn from the means of past quantiles, from actuals alone, or from nothing.

        `given` reconciles the means. If it is a `QuantileReconciler`, it also says how to draw.
        """
        has_errors = history.residuals is not None and not np.isnan(history.residuals).all()
        if history.y is None and not has_errors:
            history = History()
        elif history.y is not None and not has_errors:
            history = History(y=with_missing_sums(hierarchy, history.y))
        settings = given if isinstance(given, QuantileReconciler) else QuantileReconciler()
        reconciler = given
        if not is_search(given) and not isinstance(given, ConditioningReconciler):
            reconciler = reconciler_for_quantiles(given, has_errors=has_errors)
        means: ByNode | ByGrain
        if periods is None:
            means = ByNode.fit(reconciler, history, hierarchy)
            past = QuantilePast.learn(history, hierarchy, means.reconciler, settings.cv)
        else:
            means = ByGrain(reconciler, history, periods, hierarchy)
            past = QuantilePast.learn(history.rows(periods.grain == periods.grain[-1]), hierarchy)
        return ForQuantiles(means, past, settings.n_samples, settings.random_state)

    @property
    def search_(self) -> Any:
        return self.means.search_

    def for_users(self) -> Reconciler | ByGrain:
        """Return what `TableReconciler.reconcilers_` shows."""
        return self.means.for_users()

    def summary(self) -> str | None:
        """Say what was chosen, if there was a choice."""
        return self.means.summary()

    def reconciler_for(self, windows: Windows) -> Reconciler:
        """Return the reconciler of the means in some windows."""
        return self.means.reconciler_for(windows)

"""Learns node by node, where every window has the same nodes as those of the history."""

from numbers import Integral
from typing import Any, NamedTuple

from sklearn import config_context
from sklearn.base import BaseEstimator, clone

from reconcile._engine._windows import Windows
from reconcile._steps import (
    HORIZON,
    Columns,
    History,
    capabilities_of,
    is_search,
    trusting_errors,
    without_empty_rows,
)
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import Reconciler, fit_inner


class ByNode(NamedTuple):
    """A fitted `reconciler`, and the fitted search that chose it, if there was one."""

    reconciler: Reconciler
    search_: Any = None

    @staticmethod
    def fit(given: BaseEstimator, history: History, hierarchy: Hierarchy) -> "ByNode":
        """Fit a copy of a reconciler, or of a search over reconcilers, for a table's hierarchy."""
        if not is_search(given):
            return ByNode(fit_inner(given, history, Columns(hierarchy)))
        with trusting_errors():
            search = _fit_search(given, history, hierarchy)
        best = search.best_estimator_
        if not isinstance(best, Reconciler):
            best = fit_inner(best, history, Columns(hierarchy))
        # Programs for 1.0 read a search's results from the reconciler.
        for name, value in (
            ("cv_results_", search.cv_results_),
            ("best_params_", search.best_params_),
        ):
            if not hasattr(best, name):
                setattr(best, name, value)
        return ByNode(best, search)

    def for_users(self) -> Reconciler:
        """Return what `TableReconciler.reconcilers_` shows."""
        return self.reconciler

    def summary(self) -> str | None:
        """Say what was chosen, if there was a choice."""
        return self.reconciler.driver.summary()

    def reconciler_for(self, windows: Windows) -> Reconciler:
        """Return the reconciler of some windows, which is always the one that was fitted."""
        return self.reconciler


def _fit_search(given: BaseEstimator, history: History, hierarchy: Hierarchy) -> BaseEstimator:
    search = clone(given)
    if search.cv is None or isinstance(search.cv, Integral) or hasattr(search.cv, "n_splits"):
        # A fold with no errors would score NaN. Folds that are listed count on the rows as given.
        history = without_empty_rows(history)
    unset = [
        name
        for name, value in search.get_params().items()
        if name.endswith("__hierarchy") and value is None
    ]
    search.set_params(**dict.fromkeys(unset, hierarchy))
    if history.horizon is None or HORIZON not in capabilities_of(search.estimator).options:
        return search.fit(history.X, history.y)
    with config_context(enable_metadata_routing=True):
        return search.fit(history.X, history.y, horizon=history.horizon)

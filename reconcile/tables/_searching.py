"""Fits a reconciler, or a search over reconcilers, for a hierarchy that came from a table."""

from typing import Any

from sklearn import config_context
from sklearn.base import BaseEstimator, clone

from reconcile._steps import capabilities_of, is_search
from reconcile._validation import HORIZON, Columns, History
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import Reconciler, fit_inner


def fit_or_search(
    given: BaseEstimator, history: History, hierarchy: Hierarchy
) -> tuple[Reconciler, Any]:
    """Return the fitted reconciler, and the search that chose it, if there is one."""
    if not is_search(given):
        return fit_inner(given, history, Columns(hierarchy)), None
    search = clone(given)
    unset = [
        name
        for name, value in search.get_params().items()
        if name.endswith("__hierarchy") and value is None
    ]
    search.set_params(**dict.fromkeys(unset, hierarchy))
    if history.horizon is not None and HORIZON in capabilities_of(search.estimator).options:
        with config_context(enable_metadata_routing=True):
            best = search.fit(history.X, history.y, horizon=history.horizon).best_estimator_
    else:
        best = search.fit(history.X, history.y).best_estimator_
    best = best if isinstance(best, Reconciler) else fit_inner(best, history, Columns(hierarchy))
    for name in ("cv_results_", "best_params_"):
        best.__dict__.setdefault(name, vars(search).get(name))
    return best, search

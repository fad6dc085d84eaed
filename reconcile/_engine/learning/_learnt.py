"""Chooses how one output column learns from its history."""

from typing import TypeAlias

from sklearn.base import BaseEstimator

from reconcile._engine.learning._by_grain import ByGrain
from reconcile._engine.learning._by_node import ByNode
from reconcile._engine.learning._for_quantiles import ForQuantiles
from reconcile._reading.time import Periods
from reconcile._steps import History
from reconcile.exceptions import InputError
from reconcile.hierarchy import Hierarchy

Learnt: TypeAlias = ByNode | ByGrain | ForQuantiles


def learn(
    model: str,
    given: BaseEstimator,
    history: History,
    periods: Periods | None,
    hierarchy: Hierarchy,
    *,
    gives_quantiles: bool,
) -> Learnt:
    """Fit copies of the `given` reconciler to a model's history. A calendar has `periods`."""
    try:
        if gives_quantiles:
            return ForQuantiles.fit(given, history, periods, hierarchy)
        if periods is None:
            return ByNode.fit(given, history, hierarchy)
        return ByGrain(given, history, periods, hierarchy)
    except InputError as error:
        if history.X is not None or error.kind != "needs_residuals":
            raise
        raise _no_errors_error(error, model) from None


def _no_errors_error(cause: InputError, model: str) -> InputError:
    """Say in a table's terms that a method needs past errors."""
    alternative = "use a method that needs none: MinTReconciler(covariance='struc')"
    if cause.is_for_intervals:
        alternative = "do without intervals"
    return InputError(
        f"{cause.owner} learns from past errors, and the table has no past actuals beside "
        f"forecasts of {model!r}. Pass those to fit, or {alternative}.",
        kind=cause.kind,
        subject=model,
        owner=cause.owner,
    )

"""Chooses how one output column learns from its history, alone or with a ratio."""

from typing import NamedTuple, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator, clone

from reconcile._engine.learning._by_grain import ByGrain
from reconcile._engine.learning._by_node import ByNode
from reconcile._engine.learning._for_quantiles import ForQuantiles
from reconcile._reading import Ratio, quotient
from reconcile._reading.time import Periods
from reconcile._steps import History
from reconcile.covariance import make_covariance
from reconcile.exceptions import InputError
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import MinTReconciler, RatioReconciler

Learnt: TypeAlias = ByNode | ByGrain | ForQuantiles


class JointRatio(NamedTuple):
    """A ratio's `name` among the inputs, the outputs that it divides, and its `reconciler`."""

    name: str
    parts: Ratio
    reconciler: RatioReconciler

    def fit(
        self, numerator: History, denominator: History, own: History, hierarchy: Hierarchy
    ) -> ByNode:
        """Fit a copy of the reconciler. The ratio's `own` history has its forecasts, if any."""
        given = self.reconciler.hierarchy
        if given is not None and given != hierarchy:
            raise ValueError(
                f"The RatioReconciler has another hierarchy, {given!r}, than the one in use, "
                f"{hierarchy!r}. Give it the same, or none."
            )
        reconciler = clone(self.reconciler).set_params(hierarchy=hierarchy)
        if numerator.residuals is None or denominator.residuals is None:
            return ByNode(reconciler.fit())
        assert numerator.y is not None
        assert denominator.y is not None
        errors = np.full(numerator.y.shape, np.nan)
        if own.X is not None:
            errors = quotient(numerator.y, denominator.y) - own.X
        return ByNode(
            reconciler.fit(np.hstack([numerator.residuals, denominator.residuals, errors]))
        )


def reconciler_of_one_measure(joint: RatioReconciler) -> MinTReconciler:
    """Return what a measure is reconciled by alone: where it is in no ratio, or to explain it."""
    covariance = joint.covariance
    if not make_covariance(covariance).needs_residuals:  # It is given for three measures at once.
        covariance = "struc"
    return MinTReconciler(covariance=covariance, nonnegative=joint.nonnegative)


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

"""A ratio whose own forecast has a say in its two measures, by a `RatioReconciler`."""

from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from reconcile._engine.learning._by_node import ByNode
from reconcile._reading import Ratio, quotient
from reconcile._steps import History
from reconcile.covariance import make_covariance
from reconcile.hierarchy import Hierarchy
from reconcile.reconcilers import MinTReconciler, RatioReconciler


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

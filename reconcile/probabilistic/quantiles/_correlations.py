"""The reconciler of the means of quantile forecasts, where there are past errors."""

import numpy as np

from reconcile._messages import once_each
from reconcile._steps import with_settings
from reconcile._validation import Columns, History, without_empty_rows
from reconcile.hierarchy import Hierarchy
from reconcile.linalg import Array, reciprocal
from reconcile.probabilistic.errors._held_out import held_out_table
from reconcile.reconcilers import (
    AverageReconciler,
    Blend,
    BlendDriver,
    CautiousMinT,
    MinTReconciler,
    Reconciler,
    WindowPlan,
    fit_inner,
    mean_of_plans,
)

FEWEST_ROWS_TO_JUDGE = 20  # With fewer rows of errors, a gain would be mostly chance.
_N_BLOCKS = 5
# Correlations of errors one step ahead can mislead far ahead, so they never get more than half.
_LARGEST_WEIGHT = 0.5
# They must cut the squared error by this share. The trial cannot see the noise that the widths of
# each row add to them.
_SMALLEST_GAIN = 0.02


class WidthsAndCorrelations(Blend):
    """A mean of two MinT reconcilers that both take each forecast's variance from its `std`.

    The second also uses the correlations of past errors. Its weight is the one that was best on
    held-out rows, which is zero if they did not clearly help.
    """

    def learn(self, history: History) -> None:
        by_widths, with_correlations = self.driver.given_members()
        with once_each():  # Both members find the same faults in the history.
            members = [fit_inner(by_widths, history, self._columns)]
            history = without_empty_rows(history)
            weight = 0.0
            if len(history) >= FEWEST_ROWS_TO_JUDGE:
                members.append(fit_inner(with_correlations, history, self._columns))
                weight = _weight_of_second(members, history)
        self.reconcilers_ = members[:1]
        self.weights_ = np.ones(1)
        if weight > 0:
            self.reconcilers_ = members
            self.weights_ = np.array([1 - weight, weight])

    @property
    def driver(self) -> "WidthsAndCorrelationsDriver":
        return WidthsAndCorrelationsDriver(self)


class WidthsAndCorrelationsDriver(BlendDriver):
    """Names the two members, and on a calendar chooses their weights at the finest grain."""

    def given_members(self) -> list[Reconciler]:
        return [
            MinTReconciler(covariance="wlsv", rescale=True),
            CautiousMinT(covariance="shr", robust=True, rescale=True),
        ]

    def given_hierarchy(self) -> Hierarchy | None:
        return self.step.hierarchy

    def refitted(self, history: History, **settings: object) -> Reconciler:
        """Refit the members, but keep their weight: one number cannot overfit."""
        mean = AverageReconciler(self.step.reconcilers_, self.step.weights_)
        copy = with_settings(mean, **settings)
        copy.driver.fit(history, self.columns)
        return copy

    def window_plan(self, finest: History, series: Hierarchy) -> WindowPlan:
        fitted = WidthsAndCorrelations()
        fitted.driver.fit(finest, Columns(series))
        plans = [member.driver.window_plan(finest, series) for member in fitted.reconcilers_]
        return mean_of_plans(plans, fitted.weights_)


def _weight_of_second(members: list[Reconciler], history: History) -> float:
    """Return the weight that makes the held-out squared error least, with all levels alike."""
    hierarchy = members[0].hierarchy_
    errors: list[Array] = []
    for member in members:
        table = held_out_table(member, history, _N_BLOCKS)
        if table is None:
            return 0.0
        errors.append(table.known)
    first, second = errors
    change = second - first
    level_of_node = hierarchy.labels.level_of_node
    scales = reciprocal(np.bincount(level_of_node, np.nansum(first**2, axis=0)))[level_of_node]
    scales /= level_of_node.max() + 1
    # At a weight w, the error falls by the share 2 w slope − w² curvature.
    slope = -np.nansum(first * change, axis=0) @ scales
    curvature = np.nansum(change**2, axis=0) @ scales
    weight = float(np.clip(slope * reciprocal(curvature), 0.0, _LARGEST_WEIGHT))
    if 2 * weight * slope - weight**2 * curvature < _SMALLEST_GAIN:
        return 0.0
    return weight

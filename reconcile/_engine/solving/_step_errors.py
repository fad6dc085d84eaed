"""Deviations that grow with the step, for intervals around forecasts that have none."""

from sklearn.base import BaseEstimator

from reconcile._engine.learning._past_errors import PastErrors
from reconcile._engine.solving._inputs import Inputs
from reconcile._reading import Rows
from reconcile._steps import HORIZON, capabilities_of, has_intervals, unwrap_search
from reconcile.linalg import Array
from reconcile.probabilistic import ConditioningReconciler


def needs_deviations(inputs: Inputs, reconciler: BaseEstimator) -> bool:
    """Tell whether there are to be intervals, and nothing yet widens them by step."""
    if inputs.std is not None or not has_intervals(reconciler):
        return False
    return HORIZON not in capabilities_of(unwrap_search(reconciler)).options


def with_deviations(
    inputs: Inputs, errors: PastErrors, rows: Rows, nodes: Array, steps: Array
) -> Inputs:
    """Add the deviations that a backtest shows. `nodes` and `steps` have an item for each row."""
    deviations = errors.deviations(rows.times, nodes, steps)
    return inputs._replace(std=rows.as_column(deviations, len(inputs.base)))


def spreads_by_errors(reconciler: BaseEstimator) -> bool:
    """Tell whether past errors set a reconciler's intervals. A count's mean sets its own."""
    return not isinstance(unwrap_search(reconciler), ConditioningReconciler)

"""Items that only a plan knows of: they have neither forecasts nor a history."""

from collections.abc import Mapping

import numpy as np

from reconcile._engine.solving._inputs import Inputs
from reconcile._messages import RecordedAssumption, warn
from reconcile._reading import Rows
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array, Mask


def new_items(
    series: CrossSectionalHierarchy,
    rows: Rows,
    nodes: Array,
    inputs: Mapping[str, Inputs],
    has_past: Mask,
) -> Mask:
    """Mark the bottom series that are planned, but that no model forecasts and that never sold.

    No forecast of a sum can have counted on them. So they are zero while the others are reconciled,
    and the plan adds them to their sums. `nodes` has each row's series.
    """
    has_forecast = np.zeros(series.n_nodes, dtype=bool)
    is_planned = np.zeros(series.n_nodes, dtype=bool)
    for columns in inputs.values():
        has_forecast[nodes[~np.isnan(columns.base[rows.position])]] = True
        if columns.fixed is not None:
            is_planned[nodes[~np.isnan(columns.fixed[rows.position])]] = True
        if columns.lower is not None:
            is_planned[nodes[columns.lower[rows.position] > 0]] = True
    is_new = np.zeros(series.n_nodes, dtype=bool)
    is_new[series.bottom] = (is_planned & ~has_forecast) @ abs(series.constraints.summing) > 0
    is_new &= ~has_forecast & ~has_past
    if is_new.any():
        new = np.flatnonzero(is_new)
        text = (
            f"{series.labels.listed(new)} have neither forecasts nor a history, so what is planned "
            "for them is added to their sums."
        )
        names = [series.names[node] for node in new]
        warn(RecordedAssumption(text, kind="new_item", subject=names, override="spread"))
    return is_new

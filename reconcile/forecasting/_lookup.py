"""Finds the series, and the row of forecasts, that a caller means."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from reconcile._messages import listed, shown
from reconcile._reading import series_named
from reconcile._reading.time import Coded, grain_label, is_at
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting._weights import node_keys
from reconcile.forecasting.history._sales import Sales
from reconcile.linalg import Array

SeriesName: TypeAlias = str | Mapping[str, object] | None


def nodes_named(sales: Sales, series: SeriesName) -> Array:
    """Return the nodes that are meant by a name, a key, a mapping of keys, or a level's name.

    None is the total.
    """
    labels = sales.series.labels
    if series is None:
        return np.array([sales.total_node])
    if isinstance(series, str) and series in labels.levels and series not in labels.index:
        return np.asarray(labels.levels[series])
    return np.flatnonzero(series_named(node_keys(sales), series))


def row_position(
    sales: Sales, lines: list[Timeline], series: SeriesName, time: object, grain: str | None
) -> int:
    """Return the position of one row among the forecasts. `grain` is by default the finest."""
    nodes = nodes_named(sales, series)
    if len(nodes) > 1:
        raise ValueError(f"{series!r} may be {sales.series.labels.listed(nodes)}. Name one.")
    labels = [line.label for line in lines]
    label = labels[0] if grain is None else grain_label(grain)
    if label not in labels:
        raise ValueError(f"There is no grain {grain!r}. The grains are {listed(labels)}.")
    n_earlier_lines = labels.index(label)
    line = lines[n_earlier_lines]
    dates = line.dates[line.n_past :]
    is_meant = is_at(Coded(np.arange(len(dates)), dates), time, sales.schema.spelling)
    if not is_meant.any():
        raise ValueError(
            f"There is no forecast at {time!r}. Check it, and h: the dates are "
            f"{listed([shown(date) for date in dates]) or 'none'}."
        )
    n_steps = [line.n_steps for line in lines]
    return int(nodes[0] * sum(n_steps) + sum(n_steps[:n_earlier_lines]) + is_meant.argmax())

"""What the models of each grain are given: the open series, with their keys and regressors."""

from functools import partial

import numpy as np
import pandas as pd

from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._reading import (
    never_changes,
    node_means,
    without_gaps,
)
from reconcile.forecasting.history._settled import SettledSales
from reconcile.forecasting.models._source import Category, Panel, commonest_codes
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array

ALL = "(all)"  # The key of a series that sums over it.


def open_panel(
    history: SettledSales, line: Timeline, values: Array, future: dict[str, Array] | None = None
) -> Panel:
    """Return the panel of one grain.

    `values` are the history's `open_values`. `future` has the regressors that are needed after the
    history, with shape (steps, bottom series). Without it the panel has all, and ends with the
    history.
    """
    sales = history.sales
    series = sales.series
    regressors = {}
    categories = {}
    for name in sales.regressors if future is None else future:
        past = history.regressor(name)
        joined = past
        if future is not None:
            ahead = future[name]
            if history.stored_values is None:
                ahead = np.where(history.is_closed_bottom, np.nan, ahead)
            joined = np.vstack([past, ahead])
        if name not in sales.category_values:
            regressors[name] = _means(series, line, joined)
            continue
        categories[name] = Category(
            values=sales.category_values[name],
            codes=joined,
            commonest=commonest_codes(past, sales.category_values[name]),
            is_static=never_changes(past),
            mean_of=partial(_means, series, line),
            nodes=np.arange(series.n_nodes),
        )
    panel = Panel(
        values=line.past(values),
        names=list(series.names),
        dates=line.dates,
        lengths=line.lengths,
        freq=line.freq,
        season=line.season,
        grain=line.grain,
        regressors=regressors,
        categories=categories,
        keys=_keys_and_level(series),
        regressor_order=tuple(sales.regressors),
    )
    return panel.take(np.flatnonzero(~history.is_closed))


def _means(series: CrossSectionalHierarchy, line: Timeline, bottom: Array) -> Array:
    """Turn shape (finest periods, bottom series) into means of shape (periods, nodes)."""
    return line.sums @ without_gaps(node_means(series, bottom)) / line.lengths[:, None]


def _keys_and_level(series: CrossSectionalHierarchy) -> dict[str, pd.Categorical]:
    """Return each node's keys and level, if there are several nodes to tell apart."""
    if series.n_nodes == 1:
        return {}
    labels = series.labels
    columns = {}
    if labels.keys is not None:
        for name, values, codes in zip(*labels.keys, strict=True):
            texts = pd.Categorical([*map(str, values), ALL])
            columns[str(name)] = texts[codes].remove_unused_categories()
    level = "level"
    while level in columns:
        level += "_"
    columns[level] = pd.Categorical(list(labels.levels))[labels.level_of_node]
    return columns

"""The keys and dates of forecasts, as the `Rows` that the engine takes."""

import numpy as np
import pandas as pd

from reconcile._reading import Rows, unnamed_series
from reconcile._reading.time import Coded, RowTimes
from reconcile.forecasting._timeline import Timeline
from reconcile.forecasting.history._sales import Sales
from reconcile.hierarchy import KeyCodes


def times_of(lines: list[Timeline], dates: list[pd.Index]) -> RowTimes:
    """Return a row for each of some dates of each line."""
    date_codes, distinct_dates = pd.factorize(dates[0].append(dates[1:]), sort=True)
    labels = np.repeat([line.label for line in lines], [len(part) for part in dates])
    kind_codes, distinct_labels = pd.factorize(pd.Index(labels, dtype=object), sort=True)
    return RowTimes(Coded(date_codes, distinct_dates), Coded(kind_codes, distinct_labels))


def future_rows(sales: Sales, lines: list[Timeline]) -> Rows:
    """Return a row for each node and future period: node by node, and within a node by line."""
    n_nodes = sales.series.n_nodes
    of_one_series = times_of(lines, [line.dates[line.n_past :] for line in lines])
    n_periods = len(of_one_series.date.codes)
    times = of_one_series.take(np.tile(np.arange(n_periods), n_nodes))
    if len(lines) == 1:
        times = times._replace(kind=None)
    series = np.repeat(np.arange(n_nodes), n_periods)
    return Rows(np.arange(len(series)), series, node_keys(sales), times)


def node_keys(sales: Sales) -> KeyCodes:
    """Return the keys of every node, as the table would give them."""
    if not sales.schema.keys:
        return unnamed_series(1)
    if sales.schema.levels is None:
        codes = np.arange(sales.series.n_nodes, dtype=np.int32)[None]
        return KeyCodes(sales.schema.keys, [pd.array(sales.series.names, dtype=object)], codes)
    assert sales.series.labels.keys is not None
    return sales.series.labels.keys

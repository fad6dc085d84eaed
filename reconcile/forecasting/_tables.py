"""Between the forecaster's arrays and long tables: ours for reconciling, and the caller's."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy.special import ndtri

from reconcile._typing import AnyFrame
from reconcile.forecasting._panel import Forecast
from reconcile.forecasting._sales import Sales
from reconcile.forecasting._timeline import Timeline
from reconcile.linalg import Array
from reconcile.tables import dates_like


def long_tables(
    sales: Sales, parts: list[tuple[Timeline, Forecast]], is_open: Array, coverage: float
) -> tuple[pd.DataFrame, pd.DataFrame, Array]:
    """Return the past, the base forecasts, and the series of each of their rows.

    A closed series has no error, and no more to come than what has happened already.
    """
    labels, n_series = (
        nw.from_native(sales.labels).to_pandas().reset_index(drop=True),
        sales.series.n_nodes,
    )
    labels = labels.astype(object).where(labels.notna(), None).astype("category")

    def long(line: Timeline, dates: pd.Index, **tables: Array) -> pd.DataFrame:
        table = labels.iloc[np.arange(n_series).repeat(len(dates))].reset_index(drop=True)
        columns = {name: own.T.ravel() for name, own in tables.items()}
        return table.assign(
            ds=dates[np.tile(np.arange(len(dates)), n_series)], grain=line.label, **columns
        )

    past, base = [], []
    for line, forecast in parts:
        actual, mean = line.panel(sales, {}).values, line.so_far(sales)
        fitted, half = actual.copy(), np.full(mean.shape, np.nan)
        fitted[:, is_open] -= forecast.residuals
        mean[:, is_open], half[:, is_open] = forecast.mean, forecast.std * ndtri((1 + coverage) / 2)
        past.append(long(line, line.dates[: line.n_past], y=actual, forecast=fitted))
        base.append(
            long(line, line.dates[line.n_past :], forecast=mean, low=mean - half, high=mean + half)
        )
    nodes = np.concatenate([np.arange(n_series).repeat(line.steps) for line, _ in parts])
    whole = pd.concat([one for one in base if len(one)]).iloc[np.argsort(nodes, kind="stable")]
    return (
        pd.concat([one for one in past if len(one)], ignore_index=True),
        whole.reset_index(drop=True),
        np.sort(nodes),
    )


def result_table(
    sales: Sales, nodes: Array, dates: pd.Index, columns: dict[str, Array], *, is_lazy: bool
) -> Any:
    labels, time = nw.from_native(sales.labels)[nodes], sales.layout.time
    labels = nw.maybe_reset_index(labels)
    new = [dates_like(nw.from_native(sales.time)[time], dates).alias(time)]
    for name, values in columns.items():
        series = nw.new_series(
            name,
            values.tolist() if values.dtype == object else values,
            backend=labels.implementation,
        )
        new.append(
            series
            if values.dtype == object or labels.implementation.is_pandas()
            else series.fill_nan(None)
        )
    table = labels.with_columns(*new).select(*sales.layout.keys, time, *columns)
    return (table.lazy() if is_lazy else table).to_native()


def with_actuals(
    sales: Sales, frame: AnyFrame, actuals: dict[str, tuple[pd.Index, Array]], target: str
) -> pd.DataFrame:
    table = frame.to_pandas().assign(**{target: np.nan})
    for label, (dates, values) in actuals.items():
        nodes, period = sales.place(frame, dates)
        at = (period >= 0) & (table["grain"].to_numpy() == label if len(actuals) > 1 else True)
        table.loc[at, target] = values[period[at], 0 if nodes is None else nodes[at]]
    return table

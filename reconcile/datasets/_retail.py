"""A small retail example, with forecasts made separately for every series."""

from itertools import product

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from reconcile._messages import require_count
from reconcile._typing import Seed
from reconcile.hierarchy import CrossSectionalHierarchy
from reconcile.linalg import Array

_FORMULA = "region/store * product"
_STORES = {"North": ["N1", "N2", "N3"], "South": ["S1", "S2"], "West": ["W1", "W2", "W3"]}
_PRODUCTS = ["Bread", "Coffee", "Fruit", "Milk"]
_WEEK = 7
_WARM_UP = 7 * _WEEK


def make_retail(*, n_history: int = 140, n_forecasts: int = 28, random_state: Seed = 0) -> Bunch:
    """Return daily sales of 4 products in 8 stores, with one-day-ahead forecasts of all 60 series.

    Each series is forecast from its own past by an autoregression, so the forecasts do not add up.

    Returns
    -------
    Bunch
        `hierarchy`, with its `bottom_keys` and `structure`. Frames with a row for each day and a
        column for each series: `history`, the forecasts `past_base` made for it, and their
        `residuals`; `base` and `actual` for the days after. The same as long tables, with the
        keys, `date`, `sales` and `forecast`: `past_table` and `base_table`. `sales` is the history
        of the bottom series alone, without forecasts.

    Examples
    --------
    >>> data = make_retail()
    >>> data.residuals.shape, data.base.shape
    ((140, 60), (28, 60))
    """
    n_days = require_count("n_history", n_history) + require_count("n_forecasts", n_forecasts)
    keys = pd.DataFrame(
        [(region, *pair) for region in _STORES for pair in product(_STORES[region], _PRODUCTS)],
        columns=["region", "store", "product"],
    )
    hierarchy = CrossSectionalHierarchy.from_keys(keys, _FORMULA)
    sales = hierarchy.aggregate(
        _sales(keys, _WARM_UP + n_days, np.random.default_rng(random_state))
    )
    dates = pd.date_range("2024-01-01", periods=n_days, name="date")
    actual, forecast = (
        pd.DataFrame(values[_WARM_UP:], index=dates, columns=list(hierarchy.names))
        for values in (sales, _forecasts(sales))
    )
    series = hierarchy.node_table()[list(keys)]
    table = series.iloc[np.tile(np.arange(len(series)), n_days)].assign(
        date=dates.repeat(len(series)),
        sales=actual.to_numpy().ravel(),
        forecast=forecast.to_numpy().ravel(),
    )
    split = n_history * len(series)
    past_table = table[:split].reset_index(drop=True)
    return Bunch(
        hierarchy=hierarchy,
        bottom_keys=keys,
        structure=_FORMULA,
        history=actual[:n_history],
        past_base=forecast[:n_history],
        residuals=(actual - forecast)[:n_history],
        base=forecast[n_history:],
        actual=actual[n_history:],
        sales=past_table.dropna(subset=list(keys)).drop(columns="forecast").reset_index(drop=True),
        past_table=past_table,
        base_table=table[split:].drop(columns="sales").reset_index(drop=True),
    )


def _sales(keys: pd.DataFrame, n_days: int, rng: np.random.Generator) -> Array:
    """Poisson counts around a weekly pattern, with drifting demand for each store and product."""
    store, item = pd.factorize(keys["store"])[0], pd.factorize(keys["product"])[0]
    weekly = rng.normal(0.0, 0.2, (_WEEK, item.max() + 1))[np.arange(n_days) % _WEEK]
    drift = [
        np.cumsum(rng.normal(0.0, 0.03, (n_days, at.max() + 1)), axis=0) for at in (store, item)
    ]
    level = rng.normal(2.5, 0.5, len(keys))
    return rng.poisson(np.exp(level + drift[0][:, store] + (drift[1] + weekly)[:, item])).astype(
        float
    )


def _forecasts(sales: Array) -> Array:
    """Forecast each day by a regression on the week before it, fitted on the latest weeks."""
    lagged = np.lib.stride_tricks.sliding_window_view(sales[:-1], _WEEK, axis=0)
    features = np.concatenate([np.ones((*lagged.shape[:2], 1)), lagged], axis=2).swapaxes(0, 1)
    targets, forecasts = sales[_WEEK:].T[:, :, None], np.full(sales.shape, np.nan)
    for day in range(_WARM_UP - _WEEK, len(sales) - _WEEK):
        window = slice(day + _WEEK - _WARM_UP, day)
        weights = np.linalg.pinv(features[:, window]) @ targets[:, window]
        forecasts[day + _WEEK] = (features[:, day, None] @ weights).ravel()
    return forecasts.round(2)

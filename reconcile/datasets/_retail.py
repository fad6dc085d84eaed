"""A small retail example, with forecasts made separately for every series."""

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

# A forecast is a regression on the week before it, fitted on the six weeks before it. The first of
# those needs a week of its own, so seven weeks of sales are generated before the history begins.
_FITTED_DAYS = 6 * _WEEK
_WARM_UP = _FITTED_DAYS + _WEEK

# The logarithm of demand is a level, plus a weekly pattern, plus two random walks.
_MEAN_LEVEL = 2.5  # About 12 sales a day.
_LEVEL_DEVIATION = 0.5
_WEEKDAY_DEVIATION = 0.2
_DAILY_DRIFT_DEVIATION = 0.03


def make_retail(*, n_history: int = 140, n_forecasts: int = 28, random_state: Seed = 0) -> Bunch:
    """Return daily sales of 4 products in 8 stores, with one-day-ahead forecasts of all 60 series.

    Each series is forecast from its own past by an autoregression, so the forecasts do not add up.

    Parameters
    ----------
    n_history : int, default 140
        The number of past days.
    n_forecasts : int, default 28
        The number of days after those.
    random_state : int, Generator or None, default 0
        Seeds the sales, which are generated.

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
    n_history = require_count("n_history", n_history)
    n_forecasts = require_count("n_forecasts", n_forecasts)
    n_days = n_history + n_forecasts
    keys = _bottom_keys()
    hierarchy = CrossSectionalHierarchy.from_keys(keys, _FORMULA)
    rng = np.random.default_rng(random_state)
    sales = hierarchy.aggregate(_draw_sales(keys, _WARM_UP + n_days, rng))
    forecasts = _one_day_ahead(sales)

    dates = pd.date_range("2024-01-01", periods=n_days, name="date")
    names = list(hierarchy.names)
    actual = pd.DataFrame(sales[_WARM_UP:], index=dates, columns=names)
    forecast = pd.DataFrame(forecasts[_WARM_UP:], index=dates, columns=names)

    key_names = list(keys)
    table = _long_table(hierarchy.node_table()[key_names], actual, forecast)
    n_past_rows = n_history * hierarchy.n_nodes
    past_table = table[:n_past_rows].reset_index(drop=True)
    base_table = table[n_past_rows:].drop(columns="sales").reset_index(drop=True)
    bottom_rows = past_table.dropna(subset=key_names)  # A sum has a null key.
    bottom_sales = bottom_rows.drop(columns="forecast").reset_index(drop=True)
    return Bunch(
        hierarchy=hierarchy,
        bottom_keys=keys,
        structure=_FORMULA,
        history=actual[:n_history],
        past_base=forecast[:n_history],
        residuals=(actual - forecast)[:n_history],
        base=forecast[n_history:],
        actual=actual[n_history:],
        sales=bottom_sales,
        past_table=past_table,
        base_table=base_table,
    )


def _bottom_keys() -> pd.DataFrame:
    """Return a row for every product in every store."""
    rows: list[tuple[str, str, str]] = []
    for region, stores in _STORES.items():
        for store in stores:
            rows.extend((region, store, product) for product in _PRODUCTS)
    return pd.DataFrame(rows, columns=["region", "store", "product"])


def _long_table(
    node_keys: pd.DataFrame, actual: pd.DataFrame, forecast: pd.DataFrame
) -> pd.DataFrame:
    """Stack two (days, nodes) frames into a table with a row for each day and node, by day."""
    n_days, n_nodes = actual.shape
    node_of_row = np.tile(np.arange(n_nodes), n_days)
    return node_keys.iloc[node_of_row].assign(
        date=actual.index.repeat(n_nodes),
        sales=actual.to_numpy().ravel(),
        forecast=forecast.to_numpy().ravel(),
    )


def _draw_sales(keys: pd.DataFrame, n_days: int, rng: np.random.Generator) -> Array:
    """Return Poisson counts of shape (days, bottom series).

    Each product has a weekly pattern, and demand drifts for each store and for each product.
    """
    store_of_series, stores = pd.factorize(keys["store"])
    product_of_series, products = pd.factorize(keys["product"])
    weekday_effects = rng.normal(0.0, _WEEKDAY_DEVIATION, (_WEEK, len(products)))
    store_drift = _random_walks(n_days, len(stores), rng)
    product_drift = _random_walks(n_days, len(products), rng)
    levels = rng.normal(_MEAN_LEVEL, _LEVEL_DEVIATION, len(keys))

    weekday = np.arange(n_days) % _WEEK
    product_effects = product_drift + weekday_effects[weekday]
    log_demand = levels + store_drift[:, store_of_series] + product_effects[:, product_of_series]
    return rng.poisson(np.exp(log_demand)).astype(float)


def _random_walks(n_days: int, n_walks: int, rng: np.random.Generator) -> Array:
    steps = rng.normal(0.0, _DAILY_DRIFT_DEVIATION, (n_days, n_walks))
    return np.cumsum(steps, axis=0)


def _one_day_ahead(sales: Array) -> Array:
    """Forecast each day of (days, series) sales from the days before it. The warm-up gets NaN."""
    # Sample t has the week from day t as its features, and the day after that week as its target.
    weeks = np.lib.stride_tricks.sliding_window_view(sales[:-1], _WEEK, axis=0)
    n_samples, n_series, _ = weeks.shape
    intercept = np.ones((n_samples, n_series, 1))
    features = np.concatenate([intercept, weeks], axis=2).swapaxes(0, 1)  # (series, samples, 8)
    targets = sales[_WEEK:].T[:, :, None]  # (series, samples, 1)

    forecasts = np.full(sales.shape, np.nan)
    for sample in range(_FITTED_DAYS, n_samples):
        latest = slice(sample - _FITTED_DAYS, sample)
        coefficients = np.linalg.pinv(features[:, latest]) @ targets[:, latest]
        forecasts[sample + _WEEK] = (features[:, sample, None] @ coefficients).ravel()
    return forecasts.round(2)

"""Histories of the shops A and B, and quick models whose forecasts are plain arithmetic."""

import numpy as np
import pandas as pd

import reconcile as rc


def two_shops(dates, noise=0.5, **levels):
    """Each level is a number or an array by date. Zeros stay exact, and the rest get noise."""
    rng = np.random.default_rng(0)
    parts = []
    for shop, level in (levels or {"A": 100, "B": 50}).items():
        values = np.broadcast_to(np.asarray(level, dtype=float), len(dates))
        noisy = values + noise * rng.standard_normal(len(dates)) * (values != 0)
        parts.append(pd.DataFrame({"shop": shop, "ds": dates, "y": noisy}))
    return pd.concat(parts, ignore_index=True)


def months(count, start="2021-01-01"):
    return pd.date_range(start, periods=count, freq="MS")


def days(count, start="2024-01-01"):
    return pd.date_range(start, periods=count)


def model_of(rule):
    """Turn `rule(past values, h)` into a forecaster. Forecasts are matched by their order."""

    def model(table, h, freq):
        return pd.concat(
            pd.DataFrame({"unique_id": name, "ds": range(h), "f": rule(rows["y"].to_numpy(), h)})
            for name, rows in table.groupby("unique_id")
        )

    return model


def repeating(season):
    return model_of(lambda past, h: np.resize(past[-season:], h))


def recent_mean(count):
    return model_of(lambda past, h: np.full(h, past[-count:].mean()))


def shop_forecaster(model=None, **settings):
    settings = {"structure": "shop", "freq": "MS"} | settings
    return rc.ReconciledForecaster(model or recent_mean(4), **settings)


def of_shop(result, shop, column="forecast"):
    """Return one shop's values, or with None the total's."""
    is_meant = result["shop"].isna() if shop is None else result["shop"].isin([shop])
    return result.loc[is_meant, column].to_numpy()


def assumed(fitted, kind):
    """Return the one row of `assumptions_` of a kind."""
    rows = fitted.assumptions_[fitted.assumptions_["kind"] == kind]
    assert len(rows) == 1
    return rows.iloc[0]

"""Daily sales of four shops, and a quick forecaster for them."""

import numpy as np
import pandas as pd
from base_models import median
from oracle import assert_close

import reconcile as rc

GRAINS = ["day", "week", "month"]


def sales(n_days=250, seed=0):
    shops = pd.DataFrame({"region": list("NNSS"), "shop": list("ABCD"), "rate": [20, 5, 0.4, 9]})
    table = shops.merge(
        pd.DataFrame({"ds": pd.date_range(end="2024-04-10", periods=n_days)}), how="cross"
    )
    table["y"] = np.random.default_rng(seed).poisson(table.pop("rate"))
    return table


def forecaster(model=median, **settings):
    return rc.ReconciledForecaster(model, **{"structure": "region/shop", "freq": "D"} | settings)


def require_sums(result):
    leaves = result.dropna(subset="shop")
    keys = [name for name in ("ds", "grain") if name in result]
    totals = result[result["region"].isna()].set_index(keys)["forecast"].sort_index()
    assert_close(leaves.groupby(keys)["forecast"].sum(), totals)

"""Stored samples as a release writes them, from format 3 on, with state that the others lack.

`python tests/helpers/stored_release_samples.py NAME` writes them as `stored_table_samples` does.
"""

import numpy as np
from sklearn.linear_model import LinearRegression
from stored_added_samples import forecasters, forecasters_of_other_libraries, on_arrays, tables
from stored_table_samples import call, days, forecaster, sales, sample, store


def default_forecasters():
    daily = sales(days(60))
    predict = call("predict", 3)
    is_last_shop = daily["shop"] == daily["shop"].iloc[-1]
    launched = daily[~is_last_shop | (daily["ds"] > days(60)[50])]
    yield "launch", sample(forecaster(None, None, coverage=0.8), launched, predict)

    returned = np.random.default_rng(0).binomial(daily["y"].astype(int), 0.2)
    shares = {"target": ["y", "returned"], "ratios": {"share": ("returned", "y")}}
    with_share = forecaster(None, None, coverage=0.8, **shares)
    yield "share", sample(with_share, daily.assign(returned=returned), predict)


def direct_model():
    from mlforecast import MLForecast

    daily = sales(days(60))
    direct = MLForecast(LinearRegression(), "D", lags=[1, 2])
    direct.fit(daily.rename(columns={"shop": "unique_id"}).drop(columns="region"), max_horizon=2)
    yield "mlforecast_direct", sample(forecaster(direct), daily, call("predict", 3))


FILES = {
    "": (on_arrays, tables, forecasters, default_forecasters),
    "_statsforecast": (forecasters_of_other_libraries, direct_model),
}

if __name__ == "__main__":
    store(FILES)

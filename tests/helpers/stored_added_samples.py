"""Stored samples of the estimators and arguments that format 3 has gained.

`python tests/helpers/stored_added_samples.py NAME` writes them as `stored_table_samples` does.
"""

import base_models
import numpy as np
from sklearn.linear_model import LinearRegression
from stored_table_samples import (
    SHOPS,
    TREE,
    all_series,
    call,
    days,
    forecaster,
    mint,
    sales,
    sample,
    split,
    store,
    table_sample,
    with_offers,
)

import reconcile as rc
from reconcile.covariance import DiagonalCovariance, ShrinkageCovariance
from reconcile.forecasting import Smoother
from reconcile.probabilistic import ConditioningReconciler, QuantileReconciler

HIERARCHY = rc.CrossSectionalHierarchy.from_keys(SHOPS, TREE)
MEANS = np.array([[64.0, 40, 21, 31, 11, 19]])
PRICE = {"price": ("revenue", "units")}


def residuals(n_rows=40, n_columns=6, seed=0):
    return 3 * np.random.default_rng(seed).standard_normal((n_rows, n_columns))


def on_arrays():
    transform = call("transform", MEANS)
    for name in ("size", "oasd", "csstr", "testr"):
        yield name, sample(mint(name, hierarchy=HIERARCHY), residuals(), transform)
    updated = call("partial_fit", residuals(3, seed=1))
    for name, covariance in {
        "wlsv": "wlsv",
        "shr": "shr",
        "forgetful_diagonal": DiagonalCovariance(half_life=10),
        "forgetful_shr": ShrinkageCovariance(half_life=10),
    }.items():
        reconciler = mint(covariance, hierarchy=HIERARCHY)
        yield f"updated_{name}", sample(reconciler, residuals(), updated, transform)
    yield "auto_updated", sample(rc.AutoReconciler(HIERARCHY), residuals(), updated, transform)

    stacked = np.hstack([4 * MEANS + 9, MEANS, np.full((1, 6), 4.2)])
    errors = residuals(n_columns=18) * np.repeat([4, 1, 0.05], 6)
    yield "ratio", sample(rc.RatioReconciler(HIERARCHY), errors, call("transform", stacked))

    quantiles = {0.1: 0.8 * MEANS, 0.5: MEANS, 0.9: 1.3 * MEANS}
    calls = [call("transform", quantiles), call("predict_quantiles", quantiles, [0.2, 0.8])]
    yield "quantile", sample(QuantileReconciler(hierarchy=HIERARCHY), residuals(), *calls)
    for method in ("exact", "buis", "mixed", "top-down"):
        conditioning = ConditioningReconciler(HIERARCHY, method)
        yield f"conditioning_{method}", sample(conditioning, residuals(), transform)


def tables():
    table = all_series(days(24), "fg")
    past, future = split(table.drop(columns="g"), "2024-04-09")
    with_plan = future.assign(plan=np.where(future["region"].isna(), 70.0, np.nan))
    yield "table_plan", table_sample(past, with_plan, fixed="plan", spread="size")
    yield "table_conditioning", table_sample(past, future, ConditioningReconciler())
    updated = [call("partial_fit", future), call("transform", future.drop(columns="y"))]
    yield "table_updated", sample(rc.TableReconciler(structure=TREE), past, *updated)

    quantiles = future.assign(P10=0.7 * future["f"], P50=future["f"], P90=1.4 * future["f"])
    transform = call("transform", quantiles.drop(columns=["y", "f"]))
    actuals = past.drop(columns="f")
    yield "table_quantiles", sample(rc.TableReconciler(structure=TREE), actuals, transform)

    measures = table.rename(columns={"f": "units"}).assign(taken=4 * table["y"])
    measures["revenue"] = 4 * measures.pop("g")
    measures["price"] = 4 + residuals(len(measures), 1) / 50
    past, future = split(measures, "2024-04-09")
    settings = {"structure": TREE, "target": {"units": "y", "revenue": "taken"}, "ratios": PRICE}
    for name, reconciler in (("quotient", None), ("joint", rc.RatioReconciler())):
        estimator = rc.TableReconciler(reconciler, **settings)
        yield f"table_ratio_{name}", sample(estimator, past, call("transform", future))


def forecasters():
    daily = sales(days(60))
    predict = call("predict", 3)
    yield "forecaster_function", sample(forecaster(coverage=0.8), daily, predict)
    in_list = forecaster([Smoother(), base_models.drifting_median], None, grains="week")
    yield "forecaster_list", sample(in_list, daily, call("predict", 11))

    measures = daily.rename(columns={"y": "units"})
    measures["revenue"] = measures["units"] * (4 + residuals(len(daily), 1)[:, 0] / 10)
    several = forecaster(None, None, target=["units", "revenue"], ratios=PRICE, coverage=0.8)
    yield "forecaster_measures", sample(several, measures, predict)


def forecasters_of_other_libraries():
    from mlforecast import MLForecast
    from statsforecast import StatsForecast
    from statsforecast.models import ARIMA, CrostonClassic, Naive

    offers, future = with_offers(sales(days(60)))
    as_text = {"offer": {0.0: "none", 1.0: "TV"}}
    offers = offers.astype({"offer": object}).replace(as_text)
    with_future = call("predict", 3, future.astype({"offer": object}).replace(as_text))
    yield "arima_category", sample(forecaster(ARIMA((0, 0, 0))), offers, with_future)
    lagged = MLForecast(LinearRegression(), "D", lags=[1, 2])
    yield "mlforecast_category", sample(forecaster(lagged), offers, with_future)
    library = StatsForecast([CrostonClassic()], "D", fallback_model=Naive())
    with_intervals = forecaster(library, coverage=0.8)
    yield "measured_growth", sample(with_intervals, sales(days(60)), call("predict", 3))


FILES = {"": (on_arrays, tables, forecasters), "_statsforecast": (forecasters_of_other_libraries,)}

if __name__ == "__main__":
    store(FILES)

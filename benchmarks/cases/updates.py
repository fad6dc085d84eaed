"""What one more day costs `partial_fit`, after a short history and after a long one."""

import pickle
import time
import warnings

import numpy as np
import pandas as pd

from benchmarks.measure import record, seconds
from reconcile import MinTReconciler, TableReconciler
from reconcile.covariance import ShrinkageCovariance
from reconcile.datasets import make_m5

COVARIANCES = {
    "`wls`": "wls",
    "`shr`": "shr",
    "`shr`, half-life 10": ShrinkageCovariance(half_life=10),
}
HISTORIES = (250, 1000)
N_UPDATES = 9
N_SHOPS = 500


def _cost(estimator, days_between):
    """Describe the CPU time of an update, and the size of the pickle, after each history."""
    costs = []
    for n_days in HISTORIES:
        estimator.fit(days_between(0, n_days))
        times = []
        for day in range(n_days, n_days + N_UPDATES):
            rows = days_between(day, day + 1)
            start = time.process_time()
            estimator.partial_fit(rows)
            times.append(time.process_time() - start)
        megabytes = len(pickle.dumps(estimator)) / 1e6
        costs.append(f"after {n_days:,} days: {seconds(np.median(times))}, {megabytes:.1f} MB")
    return "; ".join(costs)


def _shops_between(first, end):
    rng = np.random.default_rng(first)
    bottom = rng.uniform(50, 150, (end - first, N_SHOPS))
    actuals = np.column_stack([bottom.sum(axis=1), bottom]).ravel()
    shops = [None, *(f"shop {shop}" for shop in range(N_SHOPS))]
    return pd.DataFrame(
        {
            "shop": np.tile(shops, end - first),
            "ds": np.repeat(np.arange(first, end), len(shops)),
            "y": actuals,
            "forecast": actuals + rng.normal(size=len(actuals)),
        }
    )


def array_updates():
    warnings.filterwarnings("ignore", "On held-out rows")  # It has about as many rows as sums.
    data = make_m5(300, n_residuals=max(HISTORIES) + N_UPDATES)
    for name, covariance in COVARIANCES.items():
        reconciler = MinTReconciler(data.hierarchy, covariance)
        cost = _cost(reconciler, lambda first, end: data.residuals[first:end])
        yield record(f"{name}, an array of {data.hierarchy.n_nodes:,} series", cost)


def table_updates():
    for name, covariance in COVARIANCES.items():
        table = TableReconciler(MinTReconciler(covariance=covariance), structure="shop")
        yield record(f"{name}, a long table of {N_SHOPS + 1} series", _cost(table, _shops_between))


CASES = [array_updates, table_updates]

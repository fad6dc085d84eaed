"""CPU time of `TableReconciler.partial_fit` for one more day, by the length of the history.

Run `python benchmarks/table_updates.py`.
"""

import pickle
import time

import numpy as np
import pandas as pd

from reconcile import MinTReconciler, TableReconciler
from reconcile.covariance import DiagonalCovariance

N_SHOPS = 500
N_UPDATES = 20
COVARIANCES = {"wls": "wls", "wls, half-life 10": DiagonalCovariance(half_life=10), "shr": "shr"}


def days(first, count, rng):
    bottom = rng.uniform(50, 150, (count, N_SHOPS))
    actuals = np.column_stack([bottom.sum(axis=1), bottom]).ravel()
    return pd.DataFrame(
        {
            "shop": np.tile([None, *(f"shop {shop}" for shop in range(N_SHOPS))], count),
            "ds": np.repeat(np.arange(first, first + count), N_SHOPS + 1),
            "y": actuals,
            "forecast": actuals + rng.normal(size=len(actuals)),
        }
    )


def seconds(method, table):
    start = time.process_time()
    method(table)
    return time.process_time() - start


def main():
    rng = np.random.default_rng(0)
    for name, covariance in COVARIANCES.items():
        for length in (250, 4000):
            table = TableReconciler(MinTReconciler(covariance=covariance), structure="shop")
            fit = seconds(table.fit, days(0, length, rng))
            updates = [
                seconds(table.partial_fit, days(length + day, 1, rng)) for day in range(N_UPDATES)
            ]
            megabytes = len(pickle.dumps(table)) / 1e6
            print(
                f"{name:18} {length:5} days: fit {1e3 * fit:5.0f} ms, one more day "
                f"{1e3 * np.median(updates):5.1f} ms, stored {megabytes:.1f} MB"
            )


if __name__ == "__main__":
    main()

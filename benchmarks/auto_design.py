"""AutoReconciler against fixed methods, on simulated data: a section of the accuracy benchmark."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import signal

import reconcile as rc
from benchmarks.pages import markdown_table
from reconcile.metrics import avg_rel_mse

FIXED = ("wlsv", "acov", "shr", "bdshr")
N_TESTED = 60


def hierarchies():
    keys = pd.DataFrame(product(range(3), range(3), range(4)), columns=["a", "b", "c"])
    small = rc.CrossSectionalHierarchy.from_keys(keys, "a/b")
    return {
        "tree": small,
        "crossed": rc.CrossSectionalHierarchy.from_keys(keys, "a/b * c"),
        "period 7": rc.TemporalHierarchy(7),
        "period 12": rc.TemporalHierarchy(12),
        "period 20": rc.TemporalHierarchy(20),
        "tree, period 4": rc.CrossTemporalHierarchy(small, rc.TemporalHierarchy(4)),
        "tree, period 6": rc.CrossTemporalHierarchy(small, rc.TemporalHierarchy(6)),
    }


def simulate(hierarchy, n_rows, rng):
    """Persistent series with common factors, seasons, heavy tails and drifting volatility."""
    period = getattr(hierarchy, "period", 1)
    n_series, length = hierarchy.n_bottom // period, n_rows * period
    common = rng.normal(size=(length, 2)) @ rng.normal(size=(2, n_series)) * rng.uniform(0, 1)
    volatility = np.exp(
        np.cumsum(rng.normal(size=(length, n_series)), axis=0) * 0.3 / np.sqrt(length)
    )
    shocks = (rng.standard_t(5, (length, n_series)) + common) * volatility
    persistence = rng.uniform(0.2, 0.97)
    values = signal.lfilter([1, rng.uniform(-0.5, 0.5)], [1, -persistence], shocks, axis=0)
    values += rng.normal(size=values.shape) * rng.uniform(0, 2) + np.tile(
        rng.normal(size=(period, n_series)), (n_rows, 1)
    )
    values = (values + 30) * rng.lognormal(0, 0.7, n_series)
    return hierarchy.aggregate(
        values.reshape(n_rows, period, n_series).swapaxes(1, 2).reshape(n_rows, -1)
    )


def autoregression(series, slots, n_fitted, lags, in_sample):
    """Forecast each cycle from the one before; in-sample residuals are one step ahead."""
    season = np.eye(slots)[np.arange(len(series)) % slots]
    lagged = np.column_stack([np.roll(series, lag) for lag in range(1, lags + 1)])
    features, fitted = np.hstack([lagged, season]), slice(lags, n_fitted * slots)
    weights = np.linalg.lstsq(features[fitted], series[fitted])[0]
    state, forecasts = lagged[::slots], np.empty((len(series) // slots, slots))
    for slot in range(slots):
        forecasts[:, slot] = state @ weights[:lags] + weights[lags + slot]
        state = np.column_stack([forecasts[:, slot], state[:, :-1]])
    if in_sample:
        forecasts[:n_fitted] = (features @ weights).reshape(-1, slots)[:n_fitted]
    return forecasts


def problem(hierarchy, n_rows, in_sample, rng):
    """Residuals are those of the fit itself, or true forecast errors after a longer fit."""
    n_fitted = n_rows + 3 if in_sample else 100
    actual = simulate(hierarchy, n_fitted + N_TESTED + (0 if in_sample else n_rows), rng)
    table, base = hierarchy.node_table(), np.empty(actual.shape)
    table["line"] = table["name"].str.rpartition("_")[0] if "order" in table else table["name"]
    for nodes in table.groupby("line").indices.values():
        base[:, nodes] = autoregression(
            actual[:, nodes].ravel(), len(nodes), n_fitted, rng.integers(1, 4), in_sample
        )
    return (actual - base)[-N_TESTED - n_rows : -N_TESTED], base[-N_TESTED:], actual[-N_TESTED:]


def against_fixed_methods():
    rng, records = np.random.default_rng(0), []
    for hierarchy, n_rows, in_sample, _ in product(
        hierarchies().values(), (10, 20, 40, 100), (True, False), range(4)
    ):
        residuals, base, actual = problem(hierarchy, n_rows, in_sample, rng)
        methods = {name: rc.MinTReconciler(hierarchy, name) for name in FIXED}
        records.append(
            {
                "Hierarchy": type(hierarchy).__name__.removesuffix("Hierarchy"),
                "Residuals": "in-sample" if in_sample else "forecast errors",
            }
            | {
                name: np.log(avg_rel_mse(actual, method.fit(residuals).transform(base), base))
                for name, method in (methods | {"auto": rc.AutoReconciler(hierarchy)}).items()
            }
        )
    means = np.exp(pd.DataFrame(records).groupby(["Hierarchy", "Residuals"]).mean())
    return markdown_table(means.map("{:.3f}".format).reset_index().to_dict("records"))

"""How much it matters how hard AutoReconciler pulls its weights towards equal ones.

`python -m benchmarks.auto_design` prints, for each strength, the log AvgRelMSE above that of the
best strength on the same data set. No real data takes part.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import signal

import reconcile as rc
from reconcile.metrics import avg_rel_mse
from reconcile.model_selection import _stacking

STRENGTHS = (8, 4, 2, 1, 0.5, 0.25, 0.1, 0.02)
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


def main():
    rng, records = np.random.default_rng(0), []
    for (name, hierarchy), n_rows, in_sample, _ in product(
        hierarchies().items(), (10, 20, 40, 100), (True, False), range(4)
    ):
        residuals, base, actual = problem(hierarchy, n_rows, in_sample, rng)
        logs = {}
        for _stacking.PULL in STRENGTHS:
            forecast = rc.AutoReconciler(hierarchy).fit(residuals).transform(base)
            logs[_stacking.PULL] = np.log(avg_rel_mse(actual, forecast, base))
        records.append(
            {"kind": name, "in_sample": in_sample}
            | {k: v - min(logs.values()) for k, v in logs.items()}
        )
    table = pd.DataFrame(records).set_index(["kind", "in_sample"])
    for summary in (
        table.groupby("kind").mean(),
        table.groupby("in_sample").mean(),
        table.mean().to_frame("all").T,
    ):
        print(summary.round(4), end="\n\n")


if __name__ == "__main__":
    main()

"""Loads the real data sets, which are not part of the repository. docs/accuracy.md lists them."""

import os
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from reconcile import CrossSectionalHierarchy, CrossTemporalHierarchy, TemporalHierarchy

FOLDER = Path(os.environ.get("RECONCILE_DATA", Path(__file__).parents[2] / "shared" / "data"))
IS_REQUIRED = bool(os.environ.get("RECONCILE_REQUIRE_DATA"))


def _origins(arrays):
    base, actual = arrays["base"], arrays["actual"]
    return [
        (arrays[f"residuals_{j}"], base[j : j + 1], actual[j : j + 1]) for j in range(len(base))
    ]


def gdp():
    series = CrossSectionalHierarchy.from_constraints(pd.read_csv(FOLDER / "gdp/constraints.csv"))
    with np.load(FOLDER / "gdp/forecasts.npz") as arrays:
        return CrossTemporalHierarchy(series, TemporalHierarchy(4)), _origins(arrays)


def tourism():
    with np.load(FOLDER / "tourism/forecasts.npz") as arrays:
        series = CrossSectionalHierarchy(arrays["aggregation"])
        return CrossTemporalHierarchy(series, TemporalHierarchy(12)), _origins(arrays)


def electricity(n_days=365):
    """One origin, which learns on the last `n_days` of the first year and tests on the second."""
    with np.load(FOLDER / "electricity/forecasts.npz") as arrays:
        base, actual = arrays["base"].astype(float), arrays["actual"].astype(float)
    residuals = (actual - base)[365 - n_days : 365]
    return TemporalHierarchy(24), [(residuals, base[365:], actual[365:])]


# The table of bottom series, its formula, and the temporal orders that have base forecasts.
FIVE_SETS = {
    "m5_small": ("series.csv.gz", "state/store * cat/dept/item", (7, 1)),
    "pasta": ("series.csv.gz", "brand/item", (7, 1)),
    "unemployment": ("series.csv.gz", "duration * state", (12, 3, 1)),
    "generation": ("series.csv.gz", "kind/fuel/source", (7, 1)),
    "tourism": ("nights.csv.gz", "state/zone/region * purpose", (12, 3, 1)),
}
FAR_AHEAD = {"generation": "kind/fuel/source", "m5_small": "state * cat/dept"}


class Origin(NamedTuple):
    residuals: np.ndarray
    base: np.ndarray
    std: np.ndarray
    actual: np.ndarray


@cache
def _series(name, formula):
    table = pd.read_csv(FOLDER / name / FIVE_SETS[name][0])
    return CrossSectionalHierarchy.from_keys(table, formula, drop_duplicates=True)


def rolling(name, kind="cross-sectional", model="ets"):
    """Return a hierarchy and its origins: "cross-sectional", "cross-temporal" or "far ahead"."""
    _, formula, orders = FIVE_SETS[name]
    is_far = kind == "far ahead"
    series = _series(name, FAR_AHEAD[name] if is_far else formula)
    with np.load(FOLDER / name / ("long_origins.npz" if is_far else "origins.npz")) as file:
        arrays = dict(file)
    if tuple(arrays["names"]) != series.names:
        raise ValueError(f"The columns of {name} are not those of its hierarchy.")
    parts = [f"{part}_{model}" for part in ("residuals", "base", "std")]
    count = len(arrays["actual"])
    arrays.setdefault(f"std_{model}", np.full(arrays["actual"].shape, np.nan))
    if kind != "cross-temporal":
        keys = [*parts, "actual"]
        return series, [
            Origin(*(arrays[key][at].astype(float) for key in keys)) for at in range(count)
        ]
    both = CrossTemporalHierarchy(series, TemporalHierarchy(orders[0], orders))

    def stacked(part, at):
        return both.stack({k: arrays[part + f"_k{k}" * (k > 1)][at] for k in orders})

    return both, [
        Origin(*(stacked(part, at) for part in parts), both.stack({1: arrays["actual"][at]}))
        for at in range(count)
    ]


def level_score(hierarchy, origins, forecasts):
    """The geometric mean over levels of the squared error over that of the base forecasts.

    Only the finest order has actuals, so only it is scored.
    """
    actual = np.vstack([origin.actual for origin in origins])
    base = np.vstack([origin.base for origin in origins])
    ours, theirs = (np.nansum((one - actual) ** 2, axis=0) for one in (np.vstack(forecasts), base))
    levels = [at for at in hierarchy.levels.values() if theirs[at].any()]
    return float(np.exp(np.mean([np.log(ours[at].sum() / theirs[at].sum()) for at in levels])))

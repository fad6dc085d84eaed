"""Loads the real data sets, which are not part of the repository. docs/accuracy.md lists them."""

import os
from pathlib import Path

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

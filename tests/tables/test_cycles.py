"""Long tables with a column of orders, for fixed cycles along time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import assert_close

import reconcile as rc
from reconcile.exceptions import ReconcileWarning
from reconcile.tables import aggregate

KINDS = [pd.DataFrame, pl.from_pandas]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "dates",
    [
        np.arange(10) + 7,
        np.r_[202007:202013, 202101:202105],
        pd.date_range("2021-01-01", periods=10, freq="BMS"),
        pd.date_range("2021-01-01", periods=10, freq="4W"),
        pd.date_range("2020-01-01", periods=10, freq="QS"),
        pd.date_range("2020-01-31", periods=10, freq="ME"),
        pd.date_range("2020-01-01", periods=10, freq="B"),
        pd.date_range("2020-03-24", periods=10, freq="D", tz="Europe/Paris"),
        pd.date_range("2020-10-25", periods=10, freq="h", tz="Europe/Paris"),
    ],
)
def test_part_cycles(kind, dates):
    past = pd.DataFrame({"ds": dates, "y": np.arange(1, 11)})
    with pytest.warns(ReconcileWarning, match="leading part-cycle of 2 periods"):
        table = aggregate(kind(past), structure=None, orders=[4])
    assert list(table["y"]) == [18, 34, *range(3, 11)]
    assert list(table["ds"].to_numpy()[:2]) == list(kind(past)["ds"].to_numpy()[[2, 6]])
    struc = rc.TableReconciler(
        rc.MinTReconciler(covariance="struc"), structure=None, order="order", models="f"
    )
    struc.fit(table)
    for dated in (0, 3):
        base = pd.DataFrame(
            {"ds": dates[[dated, *range(6)]], "order": [4] + [1] * 6, "f": [48] + [10] * 6}
        )
        assert_close(struc.transform(kind(base))["f"], [44, 11, 11, 11, 11, 10, 10])

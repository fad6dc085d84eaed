"""Inputs that are known to break reconciliation. T = A + B, and the base is (12, 4, 5)."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import NAMES, TOTAL, assert_close
from scipy import sparse
from sklearn import config_context

from reconcile import (
    BottomUpReconciler,
    CrossSectionalHierarchy,
    MinTReconciler,
    TemporalHierarchy,
    TopDownReconciler,
)
from reconcile.covariance import FixedCovariance
from reconcile.exceptions import ReconcileWarning

NAN = np.nan
BASE = [12, 4, 5]
ALTERNATING = np.outer([1, -1, 1, -1], np.ones(3))
RANDOM = np.random.default_rng(0).normal(size=(20, 3))


def mint(covariance="ols", residuals=None, base=BASE, hierarchy=TOTAL, **settings):
    return MinTReconciler(hierarchy, covariance, **settings).fit(residuals).transform(base)


def test_zero_variance_keeps_its_forecast():
    assert_close(mint(FixedCovariance([1, 1, 0]), base=[12, 10, 0]), [11, 11, 0])
    result = mint("shr", RANDOM * [1, 1, 0], [12, 10, 0])
    assert result[2] == 0
    assert_close(result[:2], mint("shr", RANDOM[:, :2], [12, 10], CrossSectionalHierarchy([[1]])))


@pytest.mark.parametrize("name", ["wls", "acov", "sar1", "sam", "shr", "bdshr"])
def test_all_residuals_zero(name):
    with pytest.warns(ReconcileWarning, match="Every residual is zero"):
        assert_close(mint(name, np.zeros((4, 3))), [11, 5, 6])


@pytest.mark.parametrize("unit", [1, 1e-6, 1e9])
def test_units(unit):
    result = mint("wls", unit * ALTERNATING * [2, 1, 1], unit * np.array(BASE))
    assert_close(result / unit, [10, 4.5, 5.5])


def test_residuals_that_sum_to_zero():
    assert_close(mint("wls", ALTERNATING), [11, 5, 6])
    assert_close(mint("shr", ALTERNATING), [15, 7, 8])


def test_fewer_rows_than_nodes():
    with pytest.warns(ReconcileWarning, match="3 nodes from 2 rows"):
        assert_close(mint("sam", [[2, 1, 0], [0, 1, 1]]), [10.8, 4.6, 6.2])


@pytest.mark.parametrize("name", NAMES)
def test_already_adds_up(name):
    assert mint(name, RANDOM, [9, 4, 5]).tolist() == [9, 4, 5]


def test_missing_residuals():
    residuals = ALTERNATING.copy()
    residuals[:2, 2] = NAN
    assert_close(mint("wls", residuals), [11, 5, 6])
    residuals[:, 2] = NAN
    with pytest.warns(ReconcileWarning, match="'B', so each borrows"):
        assert_close(mint("wls", residuals), [11, 5, 6])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_column_order(frame, output):
    past, base = frame({"B": [1.0], "T": [1.0], "A": [1.0]}), frame({"A": [4], "B": [5], "T": [12]})
    results = [MinTReconciler(TOTAL, "wls").set_output(transform=output).fit(past).transform(base)]
    with config_context(transform_output=output):
        results.append(mint("wls", past, base))
    for result in results:
        assert type(result) is {"pandas": pd.DataFrame, "polars": pl.DataFrame}.get(output, frame)
        assert list(result.columns) == ["A", "B", "T"]
        assert_close(result.to_numpy(), [[5, 6, 11]])


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_precision(dtype):
    base = np.array([0, 16_777_216, 1], dtype=dtype)
    assert BottomUpReconciler(TOTAL).fit().transform(base)[0] == 16_777_217


def test_one_leaf():
    assert_close(mint(base=[10, 8], hierarchy=CrossSectionalHierarchy([[1]])), [9, 9])


def test_ragged_tree():
    tree = CrossSectionalHierarchy.from_parents({"A": "T", "B": "T", "A1": "A", "A2": "A"})
    assert_close(mint(base=[21, 10, 7, 4, 2], hierarchy=tree), [19, 10, 9, 6, 4])


def test_only_child():
    with_parent, copied = CrossSectionalHierarchy([[1, 1], [1, 0]]), [0, 1, 1, 2]
    with pytest.warns(ReconcileWarning, match="singular"):
        result = mint("sam", RANDOM[:, copied], np.take(BASE, copied), with_parent)
    assert_close(result, mint("sam", RANDOM)[copied])


def test_separator_in_a_key():
    hierarchy = CrossSectionalHierarchy.from_keys(pd.DataFrame([("a/b", "c"), ("a", "b/c")]))
    assert (hierarchy.n_bottom, len(set(hierarchy.names))) == (2, 5)


def test_one_label_in_two_places():
    keys = pd.DataFrame({"state": ["NY", "NY", "TX"], "city": ["NY", "Other", "Other"]})
    assert list(map(len, CrossSectionalHierarchy.from_keys(keys).levels.values())) == [1, 2, 3]


def test_categorical_keys():
    codes = {"a": [0, 0, 1, 1], "b": [0, 1, 2, 3], "c": [5, 6, 5, 6]}
    keys = pd.DataFrame({k: pd.Categorical(v, categories=range(10_000)) for k, v in codes.items()})
    assert CrossSectionalHierarchy.from_keys(keys, "a * b * c").n_bottom == 4


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_integer_and_null_keys(frame):
    table = CrossSectionalHierarchy.from_keys(frame({"id": [1, 2, 10]})).node_table()
    assert (table["id"].dtype, table["id"][1:].tolist()) == ("Int64", [1, 2, 10])
    ragged = CrossSectionalHierarchy.from_keys(frame({"a": ["A", "B"], "b": ["x", None]}))
    assert [ragged.names[node] for node in ragged.bottom] == ["a=A/b=x", "a=B"]


def test_wide_and_flat():
    tracemalloc.start()
    flat = CrossSectionalHierarchy(sparse.csr_array(np.ones((1, 200_000))))
    result = mint(base=np.r_[400_001, np.ones(200_000)], hierarchy=flat)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result, np.r_[400_000, np.full(200_000, 2)])
    assert peak < 1e9


def test_nonnegative():
    assert_close(mint(base=[4, 9, 1], nonnegative=True), [6.5, 6.5, 0])
    assert_close(mint(base=[4, 9, 1], nonnegative="clip"), [7, 7, 0])
    assert_close(mint(base=[10, 3, -2], nonnegative=True), [7, 6, 1])
    draws = (
        MinTReconciler(TOTAL, "ols", nonnegative=True)
        .fit()
        .transform_samples([[[4, 9, 1]], [BASE]])
    )
    assert_close(draws, [[[6.5, 6.5, 0]], [[11, 5, 6]]])


def test_immutable():
    assert_close(mint(immutable=["T"]), [12, 5.5, 6.5])


def test_top_down():
    assert_close(TopDownReconciler(TOTAL).fit().transform([12, 0, 0]), [12, 6, 6])
    assert_close(TopDownReconciler(TOTAL, [1, 3]).fit().transform([12, NAN, NAN]), [12, 3, 9])
    halves = TopDownReconciler(TemporalHierarchy(2)).fit().transform([[12, 1, 2], [20, 1, 3]])
    assert_close(halves, [[12, 4, 8], [20, 5, 15]])


def test_no_forecast_for_a_node():
    assert_close(mint(base=[12, 4, NAN]), [12, 4, 8])


def test_part_cycle_of_history():
    assert TemporalHierarchy(4).aggregate_series(np.arange(1, 11))[4].tolist() == [18, 34]


def test_part_cycle_of_forecasts():
    year = TemporalHierarchy(4, (4, 1))
    with pytest.warns(ReconcileWarning, match="'k4_1', 'k1_3', 'k1_4'"):
        result = mint(
            "struc", base=year.stack({4: [48], 1: [10] * 6}, align="start"), hierarchy=year
        )
    assert_close(result, [[44, 11, 11, 11, 11], [NAN, 10, 10, NAN, NAN]])

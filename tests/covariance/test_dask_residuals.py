"""Residuals in a Dask array are read as those in memory are."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close
from small_problems import TREE, one_sum_history

import reconcile as rc
from reconcile.covariance import ShrinkageCovariance


@pytest.mark.parametrize("name", ["wlsv", "shr", "sam"])
def test_dask_residuals_give_what_those_in_memory_give(name):
    past, actual = one_sum_history(100)
    errors = actual - past
    errors[::3] = np.nan
    lazy, eager = (
        rc.MinTReconciler(TOTAL, name).fit(one) for one in (da.from_array(errors, (30, 2)), errors)
    )
    assert_close(lazy.transform(past), eager.transform(past))
    mixed = rc.MinTReconciler(TOTAL, name).fit(
        da.from_array(past), pd.DataFrame(actual, columns=TOTAL.names)
    )
    assert_close(mixed.transform(past), eager.fit(past, actual).transform(past))


@pytest.mark.parametrize("n_rows", [4, 40])
def test_infinity_in_dask_residuals_is_refused(n_rows):
    errors = np.random.default_rng(0).normal(size=(n_rows, 7))
    errors[1, 2] = np.inf
    with pytest.raises(ValueError, match="infinite value"):
        rc.MinTReconciler(TREE, ShrinkageCovariance(assume_centered=False)).fit(
            da.from_array(errors)
        )


def test_actuals_alone_are_no_residuals():
    total = rc.CrossSectionalHierarchy([[1, 1]])
    with pytest.raises(ValueError, match="learns from past errors"):
        rc.MinTReconciler(total).fit(y=da.ones((5, 3)))

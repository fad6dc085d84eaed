"""What is particular to `BottomUpReconciler`."""

import numpy as np
import pytest
from oracle import TOTAL, assert_close, random_problem
from small_problems import run

import reconcile as rc
from reconcile.exceptions import ReconcileWarning

NAN = np.nan


def test_bottom_up_with_gaps_and_negatives():
    assert_close(
        run(rc.BottomUpReconciler(TOTAL), [[12, 4, NAN], [NAN, 4, 5]]), [[12, 4, 8], [9, 4, 5]]
    )
    assert_close(run(rc.BottomUpReconciler(TOTAL, nonnegative=True), [0, -4, 5]), [5, 0, 5])
    with pytest.warns(ReconcileWarning, match="'A', 'B'"):
        assert_close(run(rc.BottomUpReconciler(TOTAL), [12, NAN, NAN]), [12, NAN, NAN])
    net = rc.CrossSectionalHierarchy([[1, -1]])
    assert run(rc.BottomUpReconciler(net, nonnegative=True), [0, 1, 5]).min() == 0


@pytest.mark.parametrize("name", ["wls", "shr", "acov"])
def test_bottom_up_variance(name):
    hierarchy, errors, _ = random_problem("cross_temporal", 0, 10)
    fitted = rc.BottomUpReconciler(hierarchy).fit()
    covariance = rc.covariance.make_covariance(name).fit(errors, hierarchy=hierarchy)
    matrix = fitted.projection_matrix()
    assert_close(
        fitted.error_variance(covariance), np.diag(matrix @ covariance.covariance_ @ matrix.T)
    )

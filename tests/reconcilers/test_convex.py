"""What is particular to `ConvexReconciler`."""

import numpy as np
import pytest
from oracle import TOTAL, assert_close, random_problem
from small_problems import run

import reconcile as rc
from reconcile.covariance import FixedCovariance
from reconcile.exceptions import InfeasibleError, ReconcileWarning


@pytest.mark.parametrize("kind", ["crossed", "cross_temporal"])
@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
def test_convex_squared_loss_is_mint(unit, name, kind):
    hierarchy, errors, base = random_problem(kind, 0, 12, 0.5)
    base[0, hierarchy.bottom[0]] = np.nan
    convex = rc.ConvexReconciler(hierarchy, name, constraints=lambda y: [y >= 0]).fit(unit * errors)
    expected = rc.MinTReconciler(hierarchy, name, nonnegative=True).fit(errors).transform(base)
    assert_close(convex.transform(unit * base) / unit, expected, 1e-5)


def test_convex_losses_and_integers():
    def convex(base, **settings):
        return run(rc.ConvexReconciler(TOTAL, FixedCovariance([4, 1, 1]), **settings), base)

    assert_close(convex([30, 4, 5], loss="absolute"), [9, 4, 5], 1e-7)
    assert_close(convex([30, 4, 5], loss="huber", huber_threshold=1), [10, 4.5, 5.5], 1e-7)
    assert convex([9.9, 4.4, 5.45], loss="absolute", integer=True).tolist() == [10, 4, 6]
    with pytest.raises(ValueError, match="pyscipopt"):
        convex([9, 4, 5], integer=True)
    with pytest.raises(InfeasibleError, match="Row 0"):
        convex([9, 4, 5], constraints=lambda y: [y[0] <= 1, y[1:] >= 1])
    with pytest.raises(ValueError, match="not convex"):
        convex([9, 4, 5], constraints=lambda y: [y[1] / y[0] <= 0.3])


def test_convex_rows_do_not_disturb_each_other():
    convex = rc.ConvexReconciler(TOTAL, "ols", constraints=lambda y: [y >= 0, y <= 1e12]).fit()
    result = convex.transform([[4, 9, 1], [12e6, 4e6, 5e6]])
    assert_close(result / [[1], [1e6]], [[6.5, 6.5, 0], [11, 5, 6]], 1e-6)
    apart = rc.ConvexReconciler(rc.CrossSectionalHierarchy([[1, 1, 0, 0], [0, 0, 1, 1]]), "ols")
    with pytest.warns(ReconcileWarning, match="beside 'x0', 'x2', 'x3'"):
        run(apart, [4, 12e6, 9, 1, 4e6, 5e6])

"""MinT on inputs that are known to break it. Mostly T = A + B, and the base is (12, 4, 5)."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracle import NAMES, TOTAL, assert_close
from scipy import sparse
from sklearn.covariance import OAS
from small_problems import BASE, mint

import reconcile as rc
from benchmarks import real_data
from reconcile import CrossSectionalHierarchy, MinTReconciler, TemporalHierarchy
from reconcile.covariance import FixedCovariance, ShrinkageCovariance
from reconcile.exceptions import ReconcileWarning
from reconcile.metrics import avg_rel_mse

NAN = np.nan
ALTERNATING = np.outer([1, -1, 1, -1], np.ones(3))
RANDOM = np.random.default_rng(0).normal(size=(20, 3))


def test_error_variance_matches_a_covariance_by_label():
    errors = pd.DataFrame(
        np.random.default_rng(0).normal(size=(9, 3)) * [1, 2, 3], columns=TOTAL.names
    )
    fitted = rc.MinTReconciler(TOTAL, "ols").fit()
    expected = fitted.error_variance(ShrinkageCovariance().fit(errors.to_numpy()))
    assert_close(
        fitted.error_variance(ShrinkageCovariance().fit(errors[["B", "T", "A"]])), expected
    )
    with pytest.raises(ValueError, match="units of the data"):
        fitted.error_variance()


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


def test_no_forecast_for_a_node():
    assert_close(mint(base=[12, 4, NAN]), [12, 4, 8])


def test_part_cycle_of_forecasts():
    year = TemporalHierarchy(4, (4, 1))
    with pytest.warns(ReconcileWarning, match="'k4_1', 'k1_3', 'k1_4'"):
        result = mint(
            "struc", base=year.stack({4: [48], 1: [10] * 6}, align="start"), hierarchy=year
        )
    assert_close(result, [[44, 11, 11, 11, 11], [NAN, 10, 10, NAN, NAN]])


def test_dense_matrices_that_would_not_fit_are_refused():
    flat = CrossSectionalHierarchy(sparse.csr_array(np.ones((1, 10**6))))
    residuals = np.random.default_rng(0).normal(size=(3, flat.n_nodes))
    fitted = MinTReconciler(flat).fit(residuals)
    for ask in (
        fitted.projection_matrix,
        lambda: fitted.covariance_estimator_.covariance_,
        lambda: MinTReconciler(flat, OAS()).fit(residuals),
    ):
        with pytest.raises(MemoryError, match=r"would need [\d,]+\.\d GB"):
            ask()


def test_the_hours_already_seen_correct_the_rest(data_folder):
    day, [(residuals, base, actual)] = real_data.electricity()
    seen, rest = day.bottom[:6], day.bottom[6:]
    fixed = np.full(base.shape, np.nan)
    fixed[:, seen] = actual[:, seen]
    result = rc.MinTReconciler(day).fit(residuals).transform(base, fixed=fixed)
    score = avg_rel_mse(actual[:, rest], result[:, rest], base[:, rest])
    assert score == pytest.approx(0.48, abs=0.01)

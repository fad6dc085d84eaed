"""`size`: each row is weighted by its own absolute forecasts."""

import numpy as np
import pandas as pd
import pytest
from oracle import KINDS, TOTAL, assert_close, optimality_gap, projection, random_problem

import reconcile as rc


def by_size(hierarchy, **settings):
    return rc.MinTReconciler(hierarchy, "size", **settings).fit()


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_has_its_own_weights(kind, route):
    hierarchy, _, base = random_problem(kind, 0, level=1.0)
    summing = hierarchy.summing_matrix.toarray()
    expected = [projection(summing, np.diag(np.abs(row))) @ row for row in base]
    assert (base < 0).any()
    assert_close(by_size(hierarchy).transform(base), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_limits_and_gaps_get_the_optimum(kind, route):
    hierarchy, _, base = random_problem(kind, 1, level=1.0)
    base[0, 0] = np.nan
    summing = hierarchy.summing_matrix.toarray()
    result = by_size(hierarchy, nonnegative=True).transform(base)
    assert result.min() == 0
    for row, got in zip(base, result, strict=True):
        assert optimality_gap(summing, np.diag(np.abs(row)), row, got, 0, np.inf) < 1e-7


@pytest.mark.parametrize("settings", [{}, {"nonnegative": True}, {"immutable": [0]}])
@pytest.mark.parametrize("kind", ["tree", "crossed", "cross_temporal"])
def test_a_zero_stays_exactly_zero(kind, settings, route):
    hierarchy, _, base = random_problem(kind, 2, level=1.0)
    zeros = hierarchy.bottom[::5]
    base[:, zeros] = 0.0
    base[:, 0] = np.abs(base[:, 0])
    result = by_size(hierarchy, **settings).transform(base)
    np.testing.assert_array_equal(result[:, zeros], 0)
    assert_close(hierarchy.aggregate(result[:, hierarchy.bottom]), result)


def test_a_budget_is_shared_pro_rata():
    result = by_size(TOTAL).transform([10_010, 10_000, 10], fixed={"T": 9009})
    np.testing.assert_allclose(result, [9009, 9000, 9], rtol=1e-12)


def test_zeros_move_only_where_nothing_else_can():
    fitted = by_size(TOTAL)
    assert_close(fitted.transform([0, 0, 0]), [0, 0, 0])
    assert_close(fitted.transform([0, 0, 0], fixed={"T": 10}), [10, 5, 5], 1e-7)
    assert_close(fitted.transform([4, 4, 0], fixed={"B": 2}), [5, 3, 2], 1e-7)
    assert_close(fitted.transform([4, 4, 0], fixed={"T": 6, "A": 5}), [6, 5, 1], 1e-7)


def test_one_side_of_a_cross_temporal_hierarchy():
    hierarchy = rc.CrossTemporalHierarchy(TOTAL, rc.TemporalHierarchy(2))
    base = np.random.default_rng(0).uniform(1, 9, (3, 3))
    in_time = by_size(hierarchy, along="temporal").transform(base.ravel())
    assert_close(in_time.reshape(3, 3), by_size(TOTAL).transform(base))
    across = by_size(hierarchy, along="cross_sectional").transform(base.ravel())
    assert_close(across.reshape(3, 3).T, by_size(TOTAL).transform(base.T))


def test_a_std_takes_the_place_of_the_sizes():
    fitted = by_size(TOTAL, rescale=True)
    assert_close(fitted.transform([12, 4, 5], std=[1, 1, 1]), [11, 5, 6])


def test_explain_uses_the_weights_of_the_row():
    causes = by_size(TOTAL).explain([[9, 4, 5], [12, 6, 2]], "A", row=1)
    assert_close(causes["change"], [4 * 6 / 20])


def test_what_needs_one_matrix_is_refused():
    fitted = by_size(TOTAL)
    for reconciler in (fitted, rc.MinTReconciler(TOTAL, "Size")):
        assert not reconciler.capabilities().linear
        assert not reconciler.capabilities().keeps_coherent
    with pytest.raises(ValueError, match="not one linear map"):
        fitted.projection_matrix()
    with pytest.raises(ValueError, match="forecasts and actuals"):
        fitted.transform_residuals([1, 2, 3])
    with pytest.raises(ValueError, match="only MinTReconciler"):
        rc.LevelConditionalReconciler(TOTAL, covariance="size").fit()


def test_in_a_table():
    table = pd.DataFrame({"shop": [None, "A", "B", "C"], "ds": 1, "f": [12.0, 6, 2, 0]})
    reconciler = rc.TableReconciler(
        rc.MinTReconciler(covariance="size"), structure="shop", target=None
    )
    assert_close(reconciler.fit_transform(table)["f"], [9.6, 7.2, 2.4, 0])

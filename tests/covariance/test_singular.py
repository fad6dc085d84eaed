"""Covariances that are singular, from too few rows or from residuals that add up."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import assert_close

import reconcile as rc
from benchmarks import real_data
from reconcile.exceptions import ReconcileWarning

SQUARE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_residuals_that_add_up_give_least_squares(dtype, route):
    keys = pd.DataFrame(np.indices((40, 40)).reshape(2, -1).T, columns=["a", "b"])
    tree, rng = rc.CrossSectionalHierarchy.from_keys(keys), np.random.default_rng(0)
    errors = tree.aggregate(rng.normal(size=(12, tree.n_bottom))).astype(dtype)
    base = rng.normal(size=(2, tree.n_nodes))
    with pytest.warns(ReconcileWarning, match="singular"):
        result = rc.MinTReconciler(tree, "sam").fit(errors).transform(base)
    assert_close(result, rc.MinTReconciler(tree, "ols").fit().transform(base), 1e-8)


@pytest.mark.parametrize("name", ["sam", "ssam", "bdsam", "acov"])
def test_a_sample_block_with_too_few_rows_warns(name):
    hierarchy = rc.CrossTemporalHierarchy(SQUARE, rc.TemporalHierarchy(6, [6]))
    errors = oracle.random_errors(hierarchy, 60, np.random.default_rng(0))
    size = {"sam": 49, "ssam": 7, "bdsam": 7, "acov": 6}[name]
    with pytest.warns(ReconcileWarning, match=f"{size} nodes from {size - 1} rows"):
        rc.MinTReconciler(hierarchy, name).fit(errors[: size - 1])
    rc.MinTReconciler(hierarchy, name).fit(errors[:size])


@pytest.mark.filterwarnings("ignore:The covariance is singular")
def test_a_dead_branch_is_held_though_the_rest_is_singular(route):
    fitted = rc.MinTReconciler(SQUARE, "sam").fit([[2, 1, 0, 1, 1, 0, 0]])
    result = fitted.transform([12, 9, 0, 4, 5, 0, 0])
    live = rc.CrossSectionalHierarchy([[1, 1], [1, 1]])
    ridged = np.outer([2, 1, 1, 1], [2, 1, 1, 1]) + 1e-7 * np.eye(4)
    expected = oracle.projection(live.summing_matrix.toarray(), ridged) @ [12, 9, 4, 5]
    assert_close(result[[0, 1, 3, 4]], expected, 1e-5)
    assert np.abs(result[[2, 5, 6]]).max() < 1e-12


@pytest.mark.parametrize(("name", "days"), [("sam", 36), ("acov", 7)])
def test_too_few_days_of_electricity(name, days, data_folder):
    day, [(residuals, _, _)] = real_data.electricity(days)
    with pytest.warns(ReconcileWarning, match="Prefer shrinkage"):
        rc.MinTReconciler(day, name).fit(residuals)

"""MinT on random hierarchies, on every solver route, against the dense formula."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import KINDS, NAMES, assert_close, random_problem
from scipy import sparse

from reconcile import CrossTemporalHierarchy, MinTReconciler, TemporalHierarchy
from reconcile.covariance import FixedCovariance, ShrinkageCovariance, make_covariance
from reconcile.datasets import make_m5
from reconcile.exceptions import ReconcileWarning

SHORT = [name for name in NAMES if "sam" not in name]


def limit_matrix(hierarchy, covariance):
    """M for W + εI as ε goes to 0: the least move outside the range of W, then MinT within it."""
    constraints = hierarchy.constraint_matrix.toarray()
    values, vectors = np.linalg.eigh(covariance)
    inside = values > 1e-12 * values.max()
    root, null = vectors[:, inside] * np.sqrt(values[inside]), vectors[:, ~inside]
    left, singular, _ = np.linalg.svd(constraints @ root)
    unreachable = left[:, (singular > 1e-7 * np.sqrt(values.max())).sum() :].T @ constraints
    first = np.eye(len(covariance)) - null @ np.linalg.pinv(unreachable @ null) @ unreachable
    return first - root @ np.linalg.pinv(constraints @ root, rcond=1e-7) @ constraints @ first


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_agrees_with_the_dense_formula(seed, kind, name, route):
    hierarchy, errors, base = random_problem(kind, seed, 200 if "sam" in name else 13 + 80 * seed)
    fitted = MinTReconciler(hierarchy, name).fit(errors)
    covariance = oracle.covariance(name, errors, hierarchy)
    matrix = oracle.mint_matrix(name, errors, hierarchy)
    result = fitted.transform(base)
    assert_close(fitted.covariance_estimator_.covariance_, covariance)
    assert_close(result, base @ matrix.T)
    assert hierarchy.incoherence(result) <= 1e-13 * np.abs(result).max()
    assert_close(fitted.transform(result), result)
    assert_close(fitted.projection_matrix(), matrix)
    assert_close(fitted.weight_matrix(), matrix[hierarchy.bottom])
    variance = np.diag(matrix @ covariance @ matrix.T)
    assert_close(fitted.error_variance(fitted.covariance_estimator_), variance, 1e-8)
    assert_close(pickle.loads(pickle.dumps(fitted)).transform(base), result, 1e-12)


@pytest.mark.parametrize("name", ["wlsv", "acov", "shr", "bdshr"])
@pytest.mark.parametrize("kind", KINDS)
def test_units_and_column_order_do_not_matter(kind, name, route):
    hierarchy, errors, base = random_problem(kind, 5, 14)
    expected = MinTReconciler(hierarchy, name).fit(errors).transform(base)
    rng = np.random.default_rng(0)
    for unit in (1e-9, 1e12):
        past, future = (
            pd.DataFrame(unit * table, columns=hierarchy.names).sample(
                frac=1, axis=1, random_state=rng
            )
            for table in (errors, base)
        )
        result = MinTReconciler(hierarchy, name).fit(past).transform(future)
        assert result.columns.equals(future.columns)
        assert_close(result[list(hierarchy.names)], unit * expected)


@pytest.mark.parametrize("name", ["sam", "ssam", "bdsam", "acov"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The covariance is singular")
def test_a_singular_covariance_gives_the_ridge_limit(kind, name, route):
    hierarchy, errors, base = random_problem(kind, 1, 2)
    matrix = limit_matrix(hierarchy, oracle.covariance(name, errors, hierarchy))
    assert_close(MinTReconciler(hierarchy, name).fit(errors).transform(base), base @ matrix.T, 1e-6)


@pytest.mark.parametrize("name", ["wls", "acov", "shr", "sshr", "bdshr"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.2, 0.8])
def test_zero_variances_give_the_ridge_limit(share, kind, name, route):
    hierarchy, errors, base = random_problem(kind, 2, 14)
    count = (
        hierarchy.n_nodes // hierarchy.grid.width if kind == "cross_temporal" else hierarchy.n_nodes
    )
    certain = np.random.default_rng(3).permutation(count) < share * count - 1
    errors[:, np.repeat(certain, hierarchy.n_nodes // count)] = 0
    fitted = MinTReconciler(hierarchy, name).fit(errors)
    matrix = limit_matrix(hierarchy, fitted.covariance_estimator_.covariance_)
    assert_close(fitted.transform(base), base @ matrix.T, 1e-7)


@pytest.mark.parametrize("name", ["struc", "wlsv", "acov", "shr", "bdshr"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0.1, 0.6])
@pytest.mark.filterwarnings("ignore:The other forecasts do not determine")
def test_missing_forecasts_are_left_out_of_the_fit(share, kind, name, route):
    hierarchy, errors, base = random_problem(kind, 3, 14)
    base[np.random.default_rng(1).random(base.shape) < share] = np.nan
    base[0, hierarchy.levels[list(hierarchy.levels)[1]]] = np.nan
    summing, covariance = (
        hierarchy.summing_matrix.toarray(),
        oracle.covariance(name, errors, hierarchy),
    )
    result = MinTReconciler(hierarchy, name).fit(errors).transform(base)
    for row, got in zip(base, result, strict=True):
        known = ~np.isnan(row)
        whiten = np.linalg.inv(np.linalg.cholesky(covariance[np.ix_(known, known)]))
        inverse = np.linalg.pinv(whiten @ summing[known], rcond=1e-10)
        expected = summing @ inverse @ whiten @ row[known]
        undetermined = (
            np.abs(summing @ inverse @ whiten @ summing[known] - summing).max(axis=1) > 1e-8
        )
        assert_close(got, np.where(undetermined, np.nan, expected), 1e-8)


@pytest.mark.parametrize("name", ["wlsv", "acov", "shr", "bdshr"])
def test_a_part_cycle_keeps_the_cross_temporal_structure(name, route):
    series, _, _ = random_problem("crossed", 0)
    hierarchy = CrossTemporalHierarchy(series, TemporalHierarchy(4))
    errors = oracle.random_errors(hierarchy, 9, np.random.default_rng(0))
    known = np.tile([False, True, False, True, True, True, False], series.n_nodes)
    summing = hierarchy.summing_matrix.toarray()[known]
    covariance = oracle.covariance(name, errors, hierarchy)[np.ix_(known, known)]
    expected = oracle.projection(summing[:, summing.any(axis=0)], covariance) @ errors[0, known]
    with pytest.warns(ReconcileWarning, match="total@k4_1"):
        got = (
            MinTReconciler(hierarchy, name)
            .fit(errors)
            .transform(np.where(known, errors[0], np.nan))
        )
    assert_close(got[known], expected)
    assert np.isnan(got[~known]).all()


@pytest.mark.parametrize("name", ["struc", "wlsv", "wlsh", "acov", "sar1", "shr", "bdshr", "sam"])
def test_along_reconciles_each_series_or_each_order_alone(name, route):
    hierarchy, errors, base = random_problem("cross_temporal", 0, 60)
    temporal, series = hierarchy.temporal, hierarchy.cross_sectional
    got = MinTReconciler(hierarchy, name, along="temporal").fit(errors).transform(base)
    for at in np.split(np.arange(hierarchy.n_nodes), series.n_nodes):
        assert_close(got[:, at], base[:, at] @ oracle.mint_matrix(name, errors[:, at], temporal).T)
    got = MinTReconciler(hierarchy, name, along="cross_sectional").fit(errors).transform(base)
    for order, past in hierarchy.unstack(errors).items():
        expected = hierarchy.unstack(base)[order] @ oracle.mint_matrix(name, past, series).T
        assert_close(hierarchy.unstack(got)[order], expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sparse_covariance(kind, route):
    hierarchy, _, base = random_problem(kind, 0)
    size = hierarchy.n_nodes
    band = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    matrix = oracle.projection(hierarchy.summing_matrix.toarray(), band.toarray())
    fitted = MinTReconciler(hierarchy, FixedCovariance(band)).fit()
    assert_close(fitted.transform(base), base @ matrix.T)
    assert_close(fitted.error_variance(), np.diag(matrix @ band @ matrix.T))
    assert_close(fitted.error_variance(band), np.diag(matrix @ band @ matrix.T))


@pytest.mark.parametrize("shrinkage", [0.0, 1e-12, 1e-6, 1.0])
@pytest.mark.filterwarnings("ignore:The covariance is singular")
def test_tiny_shrinkage_stays_accurate(shrinkage, route):
    hierarchy, errors, base = random_problem("crossed", 0, 6)
    fitted = MinTReconciler(hierarchy, ShrinkageCovariance(shrinkage)).fit(errors)
    covariance = fitted.covariance_estimator_.covariance_
    if shrinkage == 1e-12:  # Indistinguishable from a singular matrix, so only sanity is asked.
        assert np.abs(fitted.transform(base) - base).max() < 10 * hierarchy.incoherence(base)
    else:
        assert_close(fitted.transform(base), base @ limit_matrix(hierarchy, covariance).T, 1e-7)


@pytest.mark.parametrize("name", ["wls", "shr"])
def test_the_default_route_at_a_size_that_needs_it(name):
    data = make_m5(40, n_residuals=20, n_forecasts=2)
    got = MinTReconciler(data.hierarchy, name).fit(data.residuals).transform(data.base)
    assert_close(got, data.base @ oracle.mint_matrix(name, data.residuals, data.hierarchy).T)


@pytest.mark.parametrize("name", SHORT[2:])
def test_missing_residuals_keep_the_covariance_valid(name):
    hierarchy, errors, _ = random_problem("cross_temporal", 1, 20)
    errors[np.random.default_rng(0).random(errors.shape) < 0.3] = np.nan
    covariance = make_covariance(name).fit(errors, hierarchy=hierarchy).covariance_
    assert np.linalg.eigvalsh(covariance).min() > 0
    if name in ("wls", "acov", "har1", "shr", "sshr"):
        assert_close(np.diag(covariance), np.nanmean(errors**2, axis=0))

"""Bounded solves meet the optimality conditions, not only the bounds."""

import numpy as np
import oracle
import pytest
from oracle import KINDS, TOTAL, assert_close, optimality_gap, random_problem
from small_problems import ols

from reconcile import CrossSectionalHierarchy, MinTReconciler, TemporalHierarchy
from reconcile.covariance import FixedCovariance
from reconcile.datasets import make_m5
from reconcile.exceptions import ConvergenceError, ReconcileWarning
from reconcile.linalg.limits import _active_set, _programmes

STRUCTURES = ["wlsv", "acov", "shr", "bdshr"]


def check_optimal(fitted, base, result, lower=-np.inf, upper=np.inf, tolerance=1e-8):
    hierarchy, covariance = fitted.hierarchy_, fitted.covariance_estimator_.covariance_
    lower, upper = np.broadcast_to(lower, base.shape), np.broadcast_to(upper, base.shape)
    assert np.all((lower <= result) & (result <= upper))
    assert hierarchy.incoherence(result) <= 1e-3 * tolerance * np.abs(base[~np.isnan(base)]).max()
    summing = hierarchy.summing_matrix.toarray()
    for row in zip(base, result, lower, upper, strict=True):
        assert optimality_gap(summing, covariance, *row) < tolerance


def random_box(hierarchy, rng):
    """Bounds on half of the nodes, around a point that adds up."""
    inside = hierarchy.aggregate(rng.normal(size=(3, hierarchy.n_bottom)))
    room = np.where(rng.random((2, *inside.shape)) < 0.5, rng.random((2, *inside.shape)), np.inf)
    return inside - room[0], inside + room[1]


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("level", [-1.0, 0.5])
def test_nonnegative_is_optimal(level, kind, name, pin_route):
    hierarchy, errors, base = random_problem(kind, 0, 12, level)
    fitted = MinTReconciler(hierarchy, name, nonnegative=True).fit(errors)
    check_optimal(fitted, base, fitted.transform(base), 0.0)


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_bounds_are_optimal_in_any_units(unit, kind, name, pin_route):
    hierarchy, errors, base = random_problem(kind, 1, 12, 0.0)
    lower, upper = np.multiply(unit, random_box(hierarchy, np.random.default_rng(0)))
    fitted = MinTReconciler(hierarchy, name).fit(unit * errors)
    result = fitted.transform(unit * base, bounds=(lower, upper))
    check_optimal(fitted, unit * base, result, lower, upper)


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", KINDS)
def test_osqp_with_polishing_reaches_the_same_optimum(kind, name, monkeypatch):
    from reconcile.linalg.limits import _bounded

    def only_polish(pins, centre, box, start=None, steps=None):
        outcome = _active_set.active_set(pins, centre, box, start)
        return outcome if start is not None else outcome._replace(settled=outcome.settled & False)

    monkeypatch.setattr(_bounded, "active_set", only_polish)
    hierarchy, errors, base = random_problem(kind, 2, 12, 0.0)
    lower, upper = np.multiply(1e6, random_box(hierarchy, np.random.default_rng(1)))
    fitted = MinTReconciler(hierarchy, name).fit(1e6 * errors)
    result = fitted.transform(1e6 * base, bounds=(lower, upper))
    check_optimal(fitted, 1e6 * base, result, lower, upper)


def test_an_unconverged_answer_is_never_returned(monkeypatch):
    monkeypatch.setattr(_active_set, "MAX_STEPS", 1)
    monkeypatch.setattr(_programmes, "_MAX_ITER", 1)
    with pytest.raises(ConvergenceError, match="row 1"):
        MinTReconciler(TOTAL, "ols", nonnegative=True).fit().transform([[9, 4, 5], [4, 9, 1]])


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", ["tree", "crossed", "temporal", "cross_temporal"])
def test_immutable_with_nonnegative(kind, name, pin_route):
    hierarchy, errors, base = random_problem(kind, 3, 12, 0.3)
    level = list(hierarchy.levels)[1]
    kept = hierarchy.levels[level]
    base[:, kept] = np.maximum(base[:, kept], 0.0)
    fitted = MinTReconciler(hierarchy, name, nonnegative=True, immutable=level).fit(errors)
    lower, upper = np.zeros(base.shape), np.full(base.shape, np.inf)
    lower[:, kept] = upper[:, kept] = base[:, kept]
    check_optimal(fitted, base, fitted.transform(base), lower, upper)


@pytest.mark.parametrize("kind", KINDS)
def test_immutable_is_linear(kind, pin_route):
    hierarchy, errors, base = random_problem(kind, 0)
    fitted = MinTReconciler(hierarchy, immutable=[0, hierarchy.bottom[0]]).fit(errors)
    matrix, covariance = fitted.projection_matrix(), fitted.covariance_estimator_.covariance_
    assert_close(base @ matrix.T, fitted.transform(base))
    assert_close(fitted.transform_residuals(errors), errors @ matrix.T)
    assert_close(fitted.error_variance(), np.diag(matrix @ covariance @ matrix.T))


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", KINDS)
def test_nonnegative_with_missing_forecasts(kind, name, pin_route):
    hierarchy, errors, base = random_problem(kind, 4, 12, 0.3)
    base[0, hierarchy.bottom[-1]] = np.nan
    base[1:, np.setdiff1d(np.arange(hierarchy.n_nodes), hierarchy.bottom)[::2]] = np.nan
    fitted = MinTReconciler(hierarchy, name, nonnegative=True).fit(errors)
    check_optimal(fitted, base, fitted.transform(base), 0.0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The other forecasts do not determine")
def test_bounds_where_forecasts_leave_nodes_open(kind, seed, pin_route):
    import cvxpy as cp

    hierarchy, errors, base = random_problem(kind, seed, 12, 0.0)
    rng, summing = np.random.default_rng(seed), hierarchy.summing_matrix.toarray()
    lower, upper = random_box(hierarchy, rng)
    base[rng.random(base.shape) < 0.45] = np.nan
    fitted = MinTReconciler(hierarchy).fit(errors)
    result = fitted.transform(base, bounds=(lower, upper))
    for row, got, low, high in zip(base, result, lower, upper, strict=True):
        known, nodes = ~np.isnan(row), summing @ cp.Variable(hierarchy.n_bottom)
        root = np.linalg.cholesky(oracle.covariance("shr", errors, hierarchy)[known][:, known])
        loss = cp.sum_squares(np.linalg.inv(root) @ (nodes[known] - row[known]))
        limits = [nodes >= np.maximum(low, -1e3), nodes <= np.minimum(high, 1e3)]
        cp.Problem(cp.Minimize(loss), limits).solve(
            "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
        assert_close(got[~np.isnan(got)], nodes.value[~np.isnan(got)], 1e-4)
        assert not np.isnan(got[known]).any()


def test_nodes_left_nan_still_count_as_nonnegative():
    fitted = MinTReconciler(TemporalHierarchy(4, [4]), "ols", nonnegative=True).fit()
    with pytest.warns(ReconcileWarning, match="k1_3"):
        assert_close(fitted.transform([10, 8, 8, np.nan, np.nan]), [12, 6, 6, np.nan, np.nan])


@pytest.mark.parametrize(
    ("variances", "base", "expected"),
    [
        ([1, 1, 0], [-4, 2, 0], [0, 0, 0]),
        ([1, 1, 0], [4, 2, -1], [3, 3, 0]),
        ([0, 1, 1], [-1, 2, 3], [0, 0, 0]),
        ([0, 1, 1], [2, 9, 1], [2, 2, 0]),
    ],
)
def test_zero_variance_gives_way_only_if_it_must(variances, base, expected):
    result = (
        MinTReconciler(TOTAL, FixedCovariance(variances), nonnegative=True).fit().transform(base)
    )
    np.testing.assert_allclose(result, expected, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The covariance is singular")
def test_a_singular_covariance_with_limits(kind):
    hierarchy, errors, base = random_problem(kind, 0, 3, 0.2)
    result = MinTReconciler(hierarchy, "sam", nonnegative=True).fit(errors).transform(base)
    ridged = oracle.covariance("sam", errors, hierarchy) + 1e-5 * np.eye(hierarchy.n_nodes)
    assert_close(
        result, MinTReconciler(hierarchy, ridged, nonnegative=True).fit().transform(base), 1e-2
    )


@pytest.mark.parametrize("name", ["wls", "shr"])
def test_nonnegative_at_a_size_that_needs_the_sparse_route(name):
    data = make_m5(30, n_residuals=20, n_forecasts=2, intermittent=0.3)
    fitted = MinTReconciler(data.hierarchy, name, nonnegative=True).fit(data.residuals)
    check_optimal(fitted, data.base, fitted.transform(data.base), 0.0)


@pytest.mark.filterwarnings("ignore:In row")
def test_variances_over_twelve_orders_of_magnitude_settle_without_osqp(monkeypatch):
    monkeypatch.setattr(_programmes, "_MAX_ITER", 1)
    data = make_m5(60, n_residuals=40, n_forecasts=2, intermittent=0.4)
    errors = data.residuals * 10 ** np.random.default_rng(0).uniform(-3, 3, data.hierarchy.n_nodes)
    fitted = MinTReconciler(data.hierarchy, nonnegative=True).fit(errors)
    check_optimal(fitted, data.base, fitted.transform(data.base), 0.0, tolerance=1e-6)


def test_missing_forecasts_with_wide_variances():
    tree = CrossSectionalHierarchy.from_parents(dict(zip("ABCabcdef", "TTTAAABBC", strict=True)))
    variances = np.square([0.3, 9.5, 0.0015, 0.15, 58, 19, 0.7, 46, 0.5, 966])
    base = [22.7, 14, -0.5, -0.7, np.nan, np.nan, 5.3, np.nan, 8.4, 8.5]
    with pytest.warns(ReconcileWarning, match="'a', 'b'"):
        result = MinTReconciler(tree, variances, nonnegative=True).fit().transform(base)
    total = np.average([22.7, 14], weights=1 / variances[:2])
    assert_close(result[:4], [total, total, 0, 0], 1e-9)


def test_an_interrupt_inside_osqp_is_an_interrupt(monkeypatch):
    import osqp

    from reconcile.linalg.limits import _active_set

    def interrupted(self, **settings):
        result = solve(self, **settings)
        result.info.status_val = osqp.SolverStatus.OSQP_SIGINT
        return result

    solve = osqp.OSQP.solve
    monkeypatch.setattr(_active_set, "MAX_STEPS", 1)
    monkeypatch.setattr(osqp.OSQP, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ols(nonnegative=True).transform([4, 9, 1])

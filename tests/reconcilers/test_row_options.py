"""`std` and `fixed`, against dense maths on every route."""

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pytest
from oracle import KINDS, TOTAL, assert_close, optimality_gap, random_problem
from small_problems import ols

import reconcile as rc
from reconcile.datasets import make_m5
from reconcile.exceptions import InfeasibleError, ReconcileWarning

NAN = np.nan
STRUCTURES = ["struc", "wls", "wlsv", "acov", "sar1", "shr", "bdshr"]


def rescaled(name, errors, hierarchy, std):
    covariance = oracle.covariance(name, errors, hierarchy)
    own = np.sqrt(np.diag(covariance))
    squares = pd.Series(np.where(np.isnan(std), own, std) ** 2)
    if name in ("wlsv", "sar1", "bdshr") and "order" in (table := hierarchy.node_table()):
        squares = squares.groupby(
            [squares.index // hierarchy.grid.width, table["order"]]
        ).transform("mean")
    factors = np.sqrt(squares.to_numpy()) / own
    return covariance * np.outer(factors, factors)


def least_squares(hierarchy, covariance, row):
    known, summing = ~np.isnan(row), hierarchy.summing_matrix.toarray()
    weighted = np.linalg.solve(covariance[np.ix_(known, known)], summing[known]).T
    return summing @ np.linalg.solve(weighted @ summing[known], weighted @ row[known])


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_row_is_weighted_by_its_own_std(kind, name, route):
    hierarchy, errors, base = random_problem(kind, 0, 14)
    std = 2 * errors.std(axis=0) * np.random.default_rng(0).lognormal(0, 0.7, base.shape)
    base[1, 0] = NAN
    if name != "struc":
        std[2, ::3] = NAN
    fitted = rc.MinTReconciler(hierarchy, name, rescale=True).fit(errors)
    result = fitted.transform(base, std=std)
    for row, own, got in zip(base, std, result, strict=True):
        assert_close(got, least_squares(hierarchy, rescaled(name, errors, hierarchy, own), row))
    assert_close(fitted.transform_samples([base, base], std=std), [result, result])
    plain = rc.MinTReconciler(hierarchy, name).fit(errors).transform(base)
    for unknown in (None, NAN * std):
        assert_close(fitted.transform(base, std=unknown), plain)


def test_std_on_a_hierarchy_that_is_solved_in_threads():
    data = make_m5(360, n_residuals=12, n_forecasts=3)
    std = data.residuals.std(axis=0) * np.random.default_rng(0).uniform(1, 2, data.base.shape)
    result = (
        rc.MinTReconciler(data.hierarchy, rescale=True)
        .fit(data.residuals)
        .transform(data.base, std=std)
    )
    for row, own, got in zip(data.base, std, result, strict=True):
        errors = data.residuals * own / np.sqrt(np.mean(data.residuals**2, axis=0))
        assert_close(got, rc.MinTReconciler(data.hierarchy).fit(errors).transform(row))


def test_std_where_the_covariance_has_no_size():
    assert_close(
        ols(rescale=True).transform([12, 4, 5], std=[2e3, 1e3, NAN]),
        [12 - 3 * 4 / 7.25, 4 + 3 / 7.25, 5 + 3 * 2.25 / 7.25],
    )
    dead = rc.MinTReconciler(TOTAL, "wls", rescale=True).fit([[1, 1, 0]])
    assert_close(dead.transform([12, 4, 5], std=[2, 1, 1]), [10, 4.5, 5.5])
    assert_close(dead.transform([12, 4, 5], std=[1, 0, NAN]), [9, 4, 5])
    with pytest.raises(TypeError, match="rescale=True"):
        ols().transform([12, 4, 5], std=[1, 1, 1])
    with pytest.raises(ValueError, match="negative"):
        dead.transform([12, 4, 5], std=[1, -1, 1])


@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
@pytest.mark.parametrize("kind", KINDS)
def test_fixed_values_with_limits_gaps_and_std(kind, name, pin_route):
    hierarchy, errors, base = random_problem(kind, 1, 14, 0.5)
    std = errors.std(axis=0) * np.random.default_rng(0).uniform(1, 2, base.shape)
    fixed, held = np.full(base.shape, NAN), hierarchy.bottom[-2:]
    fixed[:2, held], base[1, held[-1]] = [0.7, 1.3], NAN
    fitted = rc.MinTReconciler(hierarchy, name, rescale=True, nonnegative=kind != "weighted").fit(
        errors
    )
    result = fitted.transform(base, fixed=fixed, std=std)
    np.testing.assert_array_equal(result[:2, held], fixed[:2, held])
    lower, upper = np.fmax(fixed, 0 if fitted.nonnegative else -np.inf), np.fmin(fixed, np.inf)
    summing = hierarchy.summing_matrix.toarray()
    for own, *row in zip(std, base, result, lower, upper, strict=True):
        assert optimality_gap(summing, rescaled(name, errors, hierarchy, own), *row) < 1e-8


@pytest.mark.parametrize(
    "fixed",
    [
        [[NAN, 6, NAN], [NAN] * 3],
        {"A": [6, None]},
        pd.DataFrame({"B": NAN, "A": [6, NAN], "T": NAN}),
        pl.DataFrame({"A": [6, None]}),
    ],
)
def test_forms_of_fixed(fixed):
    assert_close(ols().transform([[12, 4, 5]] * 2, fixed=fixed), [[11.5, 6, 5.5], [11, 5, 6]])


def test_fixed_values_determine_nodes_with_no_forecast():
    assert_close(ols().transform([12, NAN, NAN], fixed={"A": 5}), [12, 5, 7])
    assert_close(ols().transform([NAN, 4, NAN], fixed={"B": 5}), [9, 4, 5])
    assert_close(ols().transform([NAN] * 3, fixed=pd.Series({"T": 9, "B": 5})), [9, 4, 5])


def test_fixed_values_that_cannot_all_hold_are_named():
    with pytest.raises(InfeasibleError, match="Row 1 .*fixed values of 'T', 'A', 'B'"):
        ols().transform([[12, 4, 5]] * 2, fixed=[[9, 4, 5], [12, 4, 5]])
    with pytest.raises(InfeasibleError, match="of 'A' conflict"):
        ols(nonnegative=True).transform([12, 4, 5], fixed={"A": -1})
    with pytest.raises(InfeasibleError, match="'A' two values"):
        ols().transform([12, 4, 5], fixed={"A": 1, "bottom": 2})


@pytest.mark.parametrize("kind", KINDS)
def test_auto_takes_every_option(kind):
    hierarchy, errors, base = random_problem(kind, 0, 20)
    auto, node = rc.AutoReconciler(hierarchy).fit(errors), int(hierarchy.bottom[0])
    std = errors.std(axis=0) * np.random.default_rng(0).uniform(1, 2, base.shape)
    options = {"fixed": {node: 11.0}, "bounds": (None, {int(hierarchy.bottom[1]): 9.5}), "std": std}
    result = auto.transform(base, **options)
    assert np.all(result[:, node] == 11)
    assert result[:, hierarchy.bottom[1]].max() <= 9.5
    assert hierarchy.incoherence(result) < 1e-9
    assert not np.allclose(auto.transform(base, std=std), auto.transform(base))
    assert_close(auto.transform(base, fixed=NAN * base), auto.transform(base))
    table = auto.explain(base, node, 1, **options)
    assert table["change"].sum() == pytest.approx(11 - base[1, node])
    assert "limits" in set(table["cause"])
    assert "method" not in set(table["cause"])


def test_many_patterns_of_gaps_need_no_new_factorisation():
    data = make_m5(40, n_residuals=20, n_forecasts=6)
    data.base[np.random.default_rng(0).random(data.base.shape) < 0.03] = NAN
    pairs = [
        at for at, name in enumerate(data.hierarchy.names) if name.endswith(("item=1", "item=2"))
    ]
    data.base[0, pairs] = NAN
    for name in ("wls", "shr"):
        fitted = rc.MinTReconciler(data.hierarchy, name).fit(data.residuals)
        with pytest.warns(ReconcileWarning, match="do not determine"):
            result = fitted.transform(data.base)
            exact = fitted.transform(np.repeat(data.base, 5, axis=0))[::5]
        assert_close(result, exact, 1e-11)
        covariance = oracle.covariance(name, data.residuals, data.hierarchy)
        assert_close(result[1], least_squares(data.hierarchy, covariance, data.base[1]), 1e-11)

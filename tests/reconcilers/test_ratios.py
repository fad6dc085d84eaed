"""`RatioReconciler`, against the reference figures and a general solver."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_hierarchy
from scipy.optimize import minimize
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import reconcile as rc
from reconcile.exceptions import FallbackWarning, InfeasibleError, UnreliableWarning
from reconcile.linalg import Unsolved, _ratios

CASES = json.loads(Path(__file__).with_name("ratios.json").read_text())["cases"]
VARIANCES = np.array([400, 100, 100, 9, 4, 4, 0.04, 0.09, 0.09])
BASE = np.array([330, 100, 200, 52, 20, 28, 6.1, 5.4, 7.0])


def simulated(hierarchy, n_rows=40, seed=0):
    """Return base forecasts and actuals of revenue, units and price, with correlated errors."""
    rng = np.random.default_rng(seed)
    shape = (n_rows, hierarchy.n_bottom)
    units = rng.uniform(20, 60, shape[1]) * rng.uniform(0.8, 1.2, shape)
    revenue = units * rng.uniform(2, 9, shape[1]) * rng.uniform(0.9, 1.1, shape)
    revenue = hierarchy.aggregate(revenue)
    units = hierarchy.aggregate(units)
    actual = np.hstack([revenue, units, revenue / units])
    noise = rng.normal(size=actual.shape) + rng.normal(size=(n_rows, 1))
    return actual * (1 + 0.05 * noise), actual


def by_slsqp(hierarchy, covariance, base, start, lower=-np.inf, upper=np.inf):
    """Minimise over the bottom numerators and denominators, leaving out any NaN forecasts."""
    summing = hierarchy.summing_matrix.toarray()
    known = ~np.isnan(base)
    precision = np.linalg.inv(covariance[np.ix_(known, known)])
    deviations = np.sqrt(np.diag(covariance))
    bottom = np.concatenate([hierarchy.bottom, hierarchy.n_nodes + hierarchy.bottom])

    def nodes(x):
        a, d = (x * deviations[bottom]).reshape(2, -1) @ summing.T
        return np.concatenate([a, d, a / d])

    def objective(x):
        moves = (nodes(x) - base)[known]
        return moves @ precision @ moves

    def room(x):
        both = np.concatenate([nodes(x) - lower, upper - nodes(x)]) / np.tile(deviations, 2)
        return np.append(both[np.isfinite(both)], 1.0)

    found = minimize(
        objective,
        start[bottom] / deviations[bottom],
        method="SLSQP",
        jac="3-point",
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return nodes(found.x)


def assert_within_deviations(got, expected, variances, tolerance=1e-5):
    np.testing.assert_allclose((got - expected) / np.sqrt(variances), 0, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_matches_the_reference(name, route):
    case = CASES[name]
    hierarchy = rc.CrossSectionalHierarchy(case["aggregation"] or np.zeros((0, 1)))
    covariance = np.array(case["covariance"])
    fitted = rc.RatioReconciler(hierarchy, covariance, nonnegative=case["nonnegative"]).fit()
    result = fitted.transform(case["base"])
    assert_within_deviations(result, case["expected"]["reconciled"], np.diag(covariance), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "covariance"),
    [("crossed", "wls"), ("tree", "shr"), ("temporal", "sshr"), ("cross_temporal", "bdshr")],
)
def test_matches_a_general_solver_with_gaps(kind, covariance, route):
    hierarchy = random_hierarchy(kind, np.random.default_rng(3))
    base, actual = simulated(hierarchy, 21)
    fitted = rc.RatioReconciler(hierarchy, covariance).fit(base[1:], actual[1:])
    row = base[0].copy()
    row[[hierarchy.bottom[0], hierarchy.n_nodes, -1]] = np.nan
    matrix = fitted.covariance_estimator_.covariance_
    expected = by_slsqp(hierarchy, matrix, row, actual[0])
    assert_within_deviations(fitted.transform(row), expected, np.diag(matrix), 1e-4)


@pytest.mark.parametrize("node", [0, 4, 6, 8])
@pytest.mark.parametrize("is_fixed", [True, False])
def test_a_limit_on_any_measure_holds(node, is_fixed, route):
    fitted = rc.RatioReconciler(TOTAL, VARIANCES).fit()
    is_limited = np.arange(9) == node
    upper = np.where(is_limited, 0.9 * BASE, np.inf)
    if is_fixed:
        result = fitted.transform(BASE, fixed=np.where(is_limited, upper, np.nan))
        assert result[node] == upper[node]
    else:
        result = fitted.transform(BASE, bounds=(None, upper))
        assert result[node] <= upper[node]
    expected = by_slsqp(TOTAL, np.diag(VARIANCES), BASE, BASE, upper=upper)
    assert_within_deviations(result, expected, VARIANCES)


def test_a_fixed_price_needs_no_forecast_and_conflicts_are_named():
    fitted = rc.RatioReconciler(TOTAL, VARIANCES).fit()
    result = fitted.transform([*BASE[:8], np.nan], fixed={"ratio: B": 10, "denominator: B": 30})
    assert_close(result[[2, 5, 8]], [300, 30, 10])
    with pytest.raises(InfeasibleError, match="ratio: B"):
        fitted.transform(BASE, fixed={"ratio: B": 10, "denominator: B": 30, "numerator: B": 1})


def test_a_price_with_no_variance_is_kept(route):
    variances = np.where(np.arange(9) == 8, 0, VARIANCES)
    result = rc.RatioReconciler(TOTAL, variances).fit().transform(BASE)
    held = rc.RatioReconciler(TOTAL, VARIANCES).fit().transform(BASE, fixed={"ratio: B": 7})
    assert_within_deviations(result, held, VARIANCES, 1e-6)


@pytest.mark.parametrize("covariance", ["wls", "shr"])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_closed_series_has_no_ratio_and_no_effect(covariance, nonnegative, route):
    base, actual = simulated(TOTAL, 8)

    def with_closed(rows):
        return np.insert(rows, [3, 6, 9], [0, 0, np.nan], axis=1)

    wider = rc.CrossSectionalHierarchy([[1, 1, 1]])
    settings = {"covariance": covariance, "nonnegative": nonnegative}
    fitted = rc.RatioReconciler(wider, **settings).fit(with_closed(actual - base))
    expected = rc.RatioReconciler(TOTAL, **settings).fit(actual - base).transform(base[:1])
    np.testing.assert_allclose(fitted.transform(with_closed(base[:1])), with_closed(expected), 1e-6)


def test_a_denominator_that_is_pushed_to_zero_takes_its_numerator_along(route):
    base = np.array([60, 100, 1, 10, 20, 0.2, 6, 5, 5])
    result = rc.RatioReconciler(TOTAL, VARIANCES, nonnegative=True).fit().transform(base)
    np.testing.assert_array_equal(result[[2, 5, 8]], [0, 0, np.nan])
    without_ratio = np.where(np.arange(9) == 8, np.nan, base)
    nearly_zero = np.where(np.isin(np.arange(9), [2, 5]), 1e-9, np.inf)
    lower = np.where(np.arange(9) < 6, 1e-10, -np.inf)
    expected = by_slsqp(TOTAL, np.diag(VARIANCES), without_ratio, base, lower, nearly_zero)
    assert_within_deviations(result[:8], expected[:8], VARIANCES[:8], 1e-4)


def test_the_descent_alone_finds_the_same_minimum(monkeypatch):
    monkeypatch.setattr(_ratios, "MOST_FREE_ROUNDS", 1)
    case = CASES["price_large_gap"]
    covariance = np.array(case["covariance"])
    fitted = rc.RatioReconciler(TOTAL, covariance).fit()
    expected = case["expected"]["reconciled"]
    assert_within_deviations(fitted.transform(case["base"]), expected, np.diag(covariance), 1e-6)

    monkeypatch.setattr(_ratios, "MOST_DESCENTS", 1)
    with pytest.warns(UnreliableWarning, match="had not settled"):
        revenue, units, price = np.split(fitted.transform(case["base"]), 3)
    assert_close(units * price, revenue)


def test_ratios_without_residuals_are_plain_quotients():
    base, actual = simulated(TOTAL)
    residuals = actual - base
    residuals[:, 6:] = np.nan
    with pytest.warns(FallbackWarning, match="no say"):
        fitted = rc.RatioReconciler(TOTAL, "wls").fit(residuals)
    revenue, units = (
        rc.MinTReconciler(TOTAL, "wls").fit(residuals[:, part]).transform(base[0, part])
        for part in (slice(3), slice(3, 6))
    )
    np.testing.assert_allclose(fitted.transform(base[0]), [*revenue, *units, *revenue / units])
    residuals[:, 0] = np.nan
    with pytest.raises(ValueError, match="no residuals for the level 'numerator"):
        fitted.fit(residuals)


def test_what_nothing_determines_stays_nan():
    base = BASE.copy()
    base[[1, 2, 7, 8]] = np.nan
    with pytest.warns(UnreliableWarning, match="'numerator: A', 'numerator: B', which"):
        result = rc.RatioReconciler(TOTAL, VARIANCES).fit().transform(base)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(base))
    assert_close(result[0], result[3] * result[6])


@pytest.mark.parametrize("labels", ["two levels", "affixes", "repeated"])
def test_frames_are_matched_by_the_names_in_their_labels(labels):
    base, actual = simulated(TOTAL, 9)
    expected = rc.RatioReconciler(TOTAL).fit(actual - base).transform(base[:2])

    def frame(rows):
        parts = [pd.DataFrame(part, columns=TOTAL.names) for part in np.split(rows, 3, axis=1)]
        parts = {"cost": parts[0][["B", "T", "A"]], "n": parts[1], "cost/n": parts[2].iloc[:, ::-1]}
        table = pd.concat(parts, axis=1)
        if labels == "affixes":
            table.columns = [f"{node}_{measure}" for measure, node in table.columns]
        if labels == "repeated":
            table.columns = table.columns.droplevel(0)
        return table

    fitted = rc.RatioReconciler(TOTAL).fit(frame(base), frame(actual))
    pd.testing.assert_frame_equal(fitted.transform(frame(base[:2])), frame(expected))
    if labels != "repeated":
        reversed_result = fitted.transform(frame(base[:2]).iloc[:, ::-1])
        pd.testing.assert_frame_equal(reversed_result.iloc[:, ::-1], frame(expected))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Pipeline, rc.ReconcilerPipeline])
def test_in_a_pipeline_in_a_grid_search(kind):
    base, actual = simulated(TOTAL, 24)
    pipeline = kind([("bias", rc.BiasCorrector()), ("ratio", rc.RatioReconciler(TOTAL))])
    grid = {"ratio__covariance__shrinkage": [0.2, 1.0]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(base, actual)
    assert search.best_score_ > 0
    revenue, units, price = np.split(search.predict(base[0]), 3)
    assert_close(units * price, revenue)


def test_a_wild_move_names_its_series():
    fitted = rc.RatioReconciler(TOTAL, VARIANCES * ([1e-4] * 6 + [1] * 3)).fit()
    with pytest.warns(UnreliableWarning, match="moved by more than any forecast") as caught:
        fitted.transform([300, 100, 200, 21, 20, 1, 14, 5, 7])
    assert caught[0].message.subject == ["ratio: B"]


def test_mistakes_are_named():
    for covariance in ("ols", "struc", "size", "strar1"):
        with pytest.raises(ValueError, match="has no units"):
            rc.RatioReconciler(TOTAL, covariance).fit(np.ones((4, 9)))
    with pytest.raises(ValueError, match="three measures of 3 nodes need 9"):
        rc.RatioReconciler(TOTAL).fit(np.ones((4, 3)))
    with pytest.raises(ValueError, match="needs a hierarchy"):
        rc.RatioReconciler().fit(np.ones((4, 9)))
    with pytest.raises(TypeError, match="cannot stand inside"):
        rc.AverageReconciler([rc.RatioReconciler(TOTAL)]).fit(np.ones((4, 3)))


def test_with_variances_of_their_own_small_nodes_are_exact_within_limits():
    reconciler = rc.RatioReconciler(covariance="wls", nonnegative=True)
    rc.check_reconciler(reconciler, n_rounds=2, checks=["handles_unequal_sizes"])


def test_if_the_solvers_give_up_on_a_tangent_the_measures_are_reconciled_apart(monkeypatch):
    def give_up(row):
        raise Unsolved(0, np.zeros(0, dtype=int))

    monkeypatch.setattr(_ratios, "_by_free_rounds", give_up)
    with pytest.warns(UnreliableWarning, match="had not settled"):
        numerators, denominators, ratios = np.split(
            rc.RatioReconciler(TOTAL, VARIANCES).fit().transform(BASE), 3
        )
    assert numerators[0] == pytest.approx(numerators[1:].sum())
    assert denominators == pytest.approx([52 - 36 / 17, 20 + 16 / 17, 28 + 16 / 17])
    assert ratios == pytest.approx(numerators / denominators)

"""`meet_plan`, against arithmetic and against a dense quadratic programme."""

import numpy as np
import pytest
from random_plans import dense_answer, random_case
from scipy import sparse
from scipy.optimize import linprog

from reconcile._engine.plans import Plan, covering, interval_scales, meet_plan, moved_end
from reconcile.exceptions import InfeasibleError, InputError

KINDS = {
    "positive": {},
    "zeros": {"zeros": 0.5},
    "negatives": {"zeros": 0.3, "negatives": 0.2},
}


def met(forecasts, covers, fixed=None, past_sizes=None, **limits):
    """Meet a plan for one period."""
    limits = {name: np.array(values, float) for name, values in limits.items()}
    if fixed is not None:
        limits["fixed"] = np.array(fixed, float)
    if past_sizes is not None:
        past_sizes = np.array(past_sizes, float)
    plan = Plan.of(np.array(covers), **limits)
    return meet_plan(np.array(forecasts, float)[:, None], plan, past_sizes=past_sizes).ravel()


def answer(case):
    plan = Plan.of(case.covers, lower=case.lower, upper=case.upper)
    return meet_plan(case.forecasts, plan, past_sizes=case.past_sizes)


@pytest.mark.parametrize(
    ("forecasts", "covers", "fixed", "past_sizes", "expected"),
    [
        ([10_000, 10], [[1, 1]], [9009], None, [9000, 9]),
        ([1e9, 1e-2], [[1, 1]], [2e9 + 2e-2], None, [2e9, 2e-2]),
        ([1, 3, 6], [[1, 1, 1], [1, 1, 0]], [20, 8], None, [2, 6, 12]),
        ([1, 3, 6], [[1, 1, 1], [1, 1, 0]], [8, 8], None, [2, 6, 0]),
        ([1, 3, 6], [[1, 1, 0]], [0], None, [0, 0, 6]),
        ([1, 1], [[1, 1]], [2e9], None, [1e9, 1e9]),
        ([1e9, 3e9], [[1, 1]], [4], None, [1, 3]),
        ([0, 1e-3], [[1, 1]], [50], [100, 1], [0, 50]),
        ([0, 0, 5], [[1, 1, 0]], [8], [3, 1, 9], [6, 2, 5]),
        ([0, 0, 5], [[1, 1, 0]], [8], None, [4, 4, 5]),
        ([0, 0, 0], [[1, 1, 1]], [8], [3, 1, np.nan], [6, 2, 0]),
        ([0, 0, 5], [[1, 1, 1], [0, 0, 1]], [10, 2], [3, 1, 9], [6, 2, 2]),
        ([1e-17, -1e-16, 5], [[1, 1, 0]], [8], [3, 1, 9], [6, 2, 5]),
        ([6, -2], [[1, 1]], [8], None, [9, -1]),
        ([6, -2], [[1, 1]], [-10], None, [0, -10]),
        ([6, 2], [[0.5, 0.5]], [8], None, [12, 4]),
        ([6, 2], [[0, -2]], [-8], None, [6, 4]),
    ],
)
def test_small_cases(forecasts, covers, fixed, past_sizes, expected):
    np.testing.assert_allclose(met(forecasts, covers, fixed, past_sizes), expected, rtol=1e-11)


def test_zeros_take_no_more_than_a_limit_needs():
    result = met([0, 0, 100], [[1, 1, 1], [1, 1, 0]], [300, np.nan], [3, 1, 1], lower=[np.nan, 20])
    np.testing.assert_allclose(result, [15, 5, 280])


def test_a_limit_that_only_an_override_breaks():
    result = met([1, 1, 2], [*np.eye(3), [1, 1, 1]], [np.nan] * 3 + [40], upper=[5, 11, 99, 99])
    np.testing.assert_allclose(result, [5, 11, 24])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 3, 4, 5))]
)
def test_the_answer_is_that_of_a_dense_programme(kind, seed):
    case = random_case(seed, **KINDS[kind])
    # The reference is the less exact of the two, where the answer lies on a bound.
    np.testing.assert_allclose(answer(case), dense_answer(case), atol=3e-4)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_each_cell_holds_on_its_own_scale(seed):
    case = random_case(seed, spread=4, zeros=0.2 * (seed % 2), shape=(5, 6, 4))
    planned = answer(case).ravel()
    sums = case.covers @ planned
    assert (planned >= 0).all()
    assert (np.maximum(case.lower - sums, sums - case.upper) <= 1e-9 * sums).all()
    is_free = ~case.covers.any(axis=0)
    np.testing.assert_array_equal(planned[is_free], case.forecasts.ravel()[is_free])


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (34, KINDS["negatives"]),
        (158, {"spread": 4}),
        (126, {"spread": 6, "zeros": 0.4}),
        (135, {"spread": 6, "zeros": 0.4}),
    ],
)
@pytest.mark.slow
def test_plans_with_many_kinks_and_with_sums_of_zero(seed, kind):
    case = random_case(seed, **kind)
    planned = answer(case).ravel()
    sums = case.covers @ planned
    misses = np.maximum(case.lower - sums, sums - case.upper)
    assert (misses <= 1e-8 * case.covers @ np.abs(planned)).all()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.slow
def test_units_do_not_matter(unit):
    case = random_case(3, zeros=0.5)
    limits = {"lower": unit * case.lower, "upper": unit * case.upper}
    scaled = case._replace(forecasts=unit * case.forecasts, **limits)
    np.testing.assert_allclose(answer(scaled) / unit, answer(case), rtol=1e-8, atol=1e-10)


def can_hold(case, cells):
    rows = np.vstack([case.covers[cells], -case.covers[cells]])
    limits = np.concatenate([case.upper[cells], -case.lower[cells]])
    is_set = np.isfinite(limits)
    return linprog(np.zeros(rows.shape[1]), rows[is_set], limits[is_set]).success


@pytest.mark.parametrize("seed", range(15))
def test_a_conflict_is_real_and_has_no_cell_to_spare(seed):
    case = random_case(seed, noise=0.7, zeros=0.2)
    if can_hold(case, slice(None)):
        assert (answer(case) >= 0).all()
        return
    with pytest.raises(InfeasibleError) as caught:
        answer(case)
    cells = caught.value.cells
    assert not can_hold(case, cells)
    assert all(can_hold(case, [cell for cell in cells if cell != spared]) for spared in cells)


@pytest.mark.parametrize(
    ("covers", "limits", "cells"),
    [
        ([[1, 1], [1, 0]], {"fixed": [5, -1]}, [1]),
        ([[1, 1], [1, 0]], {"fixed": [np.inf, 1]}, [0]),
        ([[1, 1], [1, 0]], {"fixed": [5, 2], "upper": [9, 1]}, [1]),
        ([[1, 0], [1, 0]], {"lower": [5, 0], "upper": [9, 4]}, [0, 1]),
        ([[1, 1], [1, 0], [0, 1]], {"fixed": [5, 2, 2.99999]}, [0, 1, 2]),
        ([[1, 1], [1, 1]], {"lower": [5, 0], "upper": [1e15, 4]}, [0, 1]),
        ([[0, 0]], {"fixed": [5]}, [0]),
    ],
)
def test_small_conflicts(covers, limits, cells):
    with pytest.raises(InfeasibleError) as caught:
        met([1, 1], covers, **limits)
    assert (caught.value.kind, caught.value.cells) == ("plan_conflict", cells)


def test_rounding_in_a_large_total_is_no_conflict_for_a_small_part():
    covers = [[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]]
    result = met([1, 1, 1, 3], covers, [1e10 + 1, 1e10, 0.04])
    np.testing.assert_allclose(result, [5e9, 5e9, 0.01, 0.03], rtol=1e-9)


def test_a_budget_that_is_used_up_but_for_rounding():
    assert (met([1, 2], [[1, 1], [1, 0]], [0.3, 0.3], so_far=[0.1 + 0.2] * 2) == 0).all()


def test_a_forecast_may_be_missing_only_outside_the_plan():
    np.testing.assert_array_equal(met([1, np.nan], [[1, 0]], [2]), [2, np.nan])
    with pytest.raises(InputError, match="no forecast"):
        met([1, np.nan], [[1, 1]], [2])


def test_covering_is_a_product_of_series_and_periods():
    parts = np.array([[1.0, 0, 2], [0, 1, 0], [1, 1, 1]])
    covers = covering(sparse.csr_array(parts), np.array([1, 0, 2]), np.array([3, 4, 2]), 4)
    periods = [[0, 1, 1, 0], [1, 1, 1, 1], [0, 0, 0, 0]]
    np.testing.assert_array_equal(covers.toarray(), list(map(np.kron, parts, periods)))


@pytest.mark.parametrize("correlation", [0.0, 0.4, 1.0])
def test_intervals_are_those_of_scaled_draws(correlation):
    summing = np.vstack([np.ones(3), np.eye(3)])
    deviations = np.array([1.0, 5, 2])
    covariance = np.outer(deviations, deviations) * np.maximum(np.eye(3), correlation)
    before = np.array([100.0, 10, 0])
    after = np.array([90.0, 40, 7])
    scaled_sums = summing * [0.9, 4, 1]
    widths = np.sqrt(np.diag(summing @ covariance @ summing.T))
    scales = interval_scales(before, after, summing.__matmul__, deviations, widths)
    ends = moved_end(summing @ before + widths, summing @ before, summing @ after, scales, 0.0)
    expected = summing @ after + np.sqrt(np.diag(scaled_sums @ covariance @ scaled_sums.T))
    np.testing.assert_allclose(ends, expected)

"""A launch or one wild forecast stays where it is, and ordinary rows get the textbook answer."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import KINDS, TOTAL, assert_close, random_problem
from small_problems import DORMANT, PAIRS, dormant_errors

import reconcile as rc
from benchmarks import real_data
from reconcile.exceptions import ReconcileWarning

LAUNCH = np.array([220.0, 100, 100, 20, 50, 50, 50, 50, 8, 8])


def crossed(kind):
    """Return a problem in which every node is in more than one sum."""
    keys = pd.DataFrame(np.indices((3, 2, 4)).reshape(3, -1).T, columns=list("abc"))
    hierarchy = rc.CrossSectionalHierarchy.from_keys(keys, "a/b * c")
    if kind == "cross_temporal":
        hierarchy = rc.CrossTemporalHierarchy(PAIRS, rc.TemporalHierarchy(4))
    errors = oracle.random_errors(hierarchy, 61, np.random.default_rng(0))
    actual = hierarchy.aggregate(np.full(hierarchy.n_bottom, 30.0))
    return hierarchy, errors[1:], actual - errors[0]


@pytest.mark.parametrize("seed", range(8))
def test_a_launch_does_not_spread(seed, route):
    errors = dormant_errors(seed)
    for careful in (rc.MinTReconciler(PAIRS, robust=True), rc.AutoReconciler(PAIRS)):
        assert_close(careful.fit(errors).transform(LAUNCH)[:3], LAUNCH[:3], 0.05)
    textbook = oracle.mint_matrix("shr", errors, PAIRS) @ LAUNCH
    assert abs(textbook[0] - 220) > 100
    with pytest.warns(ReconcileWarning, match="'[Cef]', '[Cef]', '[Cef]'.*robust=True"):
        assert_close(rc.MinTReconciler(PAIRS).fit(errors).transform(LAUNCH), textbook, 1e-6)


@pytest.mark.parametrize("name", ["shr", "bdshr"])
def test_a_launch_across_series_and_time(name, route):
    both = rc.CrossTemporalHierarchy(PAIRS, rc.TemporalHierarchy(2))
    errors = both.stack({1: dormant_errors(0, 120), 2: 1.4 * dormant_errors(1)})
    base = both.stack({1: [LAUNCH, LAUNCH], 2: [2 * LAUNCH]})
    for careful in (rc.MinTReconciler(both, name, robust=True), rc.AutoReconciler(both)):
        assert_close(careful.fit(errors).transform(base)[0, :9], base[0, :9], 0.05)


def test_a_launch_along_time():
    day, rng = rc.TemporalHierarchy(6, [6, 2]), np.random.default_rng(0)
    errors = day.aggregate(2 * rng.normal(size=(60, 6))) + rng.normal(size=(60, 10))
    errors[:, DORMANT] = 1e-4 * rng.normal(size=(60, 3))
    result = rc.MinTReconciler(day, robust=True).fit(errors).transform(LAUNCH)
    assert_close(result[:3], LAUNCH[:3], 0.05)


@pytest.mark.parametrize("seed", range(4))
def test_limits_on_a_dormant_series_do_not_spread(seed):
    errors, asleep = dormant_errors(seed), np.array([200.0, 100, 100, 0, 50, 50, 50, 50, 0, 0])
    robust = rc.MinTReconciler(PAIRS, robust=True, nonnegative=True).fit(errors)
    for given in ({"fixed": {"e": 8}}, {"bounds": ({"e": 8}, None)}):
        result = robust.transform(asleep, **given)
        assert result[8] == 8
        assert result.min() >= 0
        assert_close(result[:3], asleep[:3], 0.08)
    asleep[[0, 3, 8]] = 192, -8, -8
    assert_close(robust.transform(asleep)[:3], [200, 100, 100], 0.08)
    with pytest.warns(ReconcileWarning, match="'e'.*robust=True"):
        rc.MinTReconciler(PAIRS, nonnegative=True).fit(errors).transform(asleep)


@pytest.mark.parametrize("name", ["wls", "shr"])
@pytest.mark.parametrize("kind", ["crossed", "cross_temporal"])
def test_any_one_wild_forecast_is_as_good_as_a_gap(kind, name, route):
    hierarchy, errors, base = crossed(kind)
    wild, gappy = np.tile(base, (2, len(base), 1))
    np.fill_diagonal(wild, 1e6 * base)
    np.fill_diagonal(gappy, np.nan)
    some = slice(None, None, 1 if route == "dense" else 7)
    fitted = rc.MinTReconciler(hierarchy, name, robust=True).fit(errors)
    moves = (fitted.transform(wild[some]) - fitted.transform(gappy[some])) / errors.std(axis=0)
    assert np.abs(moves).max() < (1e-2 if name == "wls" else 1.5)
    with pytest.warns(ReconcileWarning, match=f"{hierarchy.names[-1]}' disagree.*robust=True"):
        rc.MinTReconciler(hierarchy, name).fit(errors).transform(wild[-1])


def test_two_wild_forecasts_beside_a_gap_and_a_dead_series():
    hierarchy, errors, base = crossed("crossed")
    errors[:, -5], base[-9] = 0.0, np.nan
    wild, gappy = base.copy(), base.copy()
    wild[[-1, -5, 2]], gappy[[-1, -5, 2]] = [1e8, 1e5, -1e4], np.nan
    fitted = rc.MinTReconciler(hierarchy, "wls", robust=True, nonnegative=True).fit(errors)
    assert_close(fitted.transform(wild), fitted.transform(gappy), 1e-3)


def test_where_no_sum_tells_which_is_wild_they_share_and_it_warns():
    errors = np.random.default_rng(0).normal(size=(60, 10)) * np.linspace(3, 1, 10)
    plain, robust = (rc.MinTReconciler(TOTAL, "wls", robust=on).fit(errors[:, :3]) for on in (0, 1))
    with pytest.warns(ReconcileWarning, match="'T', 'A', 'B'.*share"):
        assert_close(robust.transform([12, 4e6, 5]), plain.transform([12, 4e6, 5]))
    base = PAIRS.aggregate(np.full(6, 50.0))
    base[-1] *= 1e6
    with pytest.warns(ReconcileWarning, match="of 'e', 'f' disagree"):
        result = rc.MinTReconciler(PAIRS, robust=True).fit(errors).transform(base)
    assert_close(result[:8], base[:8], 1e-2)


@pytest.mark.parametrize("name", ["wlsv", "shr", "bdshr"])
@pytest.mark.parametrize("kind", KINDS)
def test_ordinary_rows_get_the_textbook_answer_and_no_warning(kind, name):
    hierarchy, errors, base = random_problem(kind, 0, 100)
    errors[5, 0] *= 30  # What the history holds is not far beyond it.
    rows = np.vstack([base, -errors])
    plain, robust = (rc.MinTReconciler(hierarchy, name, robust=on).fit(errors) for on in (0, 1))
    np.testing.assert_array_equal(robust.transform(rows), plain.transform(rows))


def test_a_row_whose_errors_are_all_large_is_not_taken_for_wild():
    hierarchy, errors, _ = crossed("crossed")
    plain, robust = (rc.MinTReconciler(hierarchy, robust=on).fit(errors[:50]) for on in (0, 1))
    assert_close(
        robust.transform(20 * errors[50:]), plain.transform_residuals(20 * errors[50:]), 0.02
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_guard_has_no_units(unit):
    robust = rc.MinTReconciler(PAIRS, robust=True)
    expected = robust.fit(dormant_errors(0)).transform(LAUNCH)
    assert_close(
        robust.fit(unit * dormant_errors(0)).transform(unit * LAUNCH), unit * expected, 1e-7
    )


def test_robust_needs_a_scale():
    with pytest.raises(ValueError, match="fit.residuals"):
        rc.MinTReconciler(TOTAL, "ols", robust=True).fit()
    hierarchy, errors, base = crossed("crossed")
    wild = np.append(base[:-1], 1e7)
    for fitted in (
        rc.MinTReconciler(hierarchy, "struc", robust=True).fit(errors),
        rc.MinTReconciler(hierarchy, np.cov(errors.T), robust=True).fit(),
    ):
        assert_close(fitted.transform(wild), base, 0.1)


def test_a_real_launch(data_folder):
    hierarchy, origins = real_data.rolling("m5_small")
    past, future = np.split(origins[3].residuals, [224])
    left = rc.MinTReconciler(hierarchy, robust=True).fit(past).transform_residuals(future)
    assert np.sum(left[:, 0] ** 2) / np.sum(future[:, 0] ** 2) < 1.2
    with pytest.warns(ReconcileWarning, match="robust=True"):
        rc.MinTReconciler(hierarchy).fit(past).transform(-future)


def test_a_wild_forecast_of_tourism(data_folder):
    hierarchy, origins = real_data.rolling("tourism")
    residuals, base, _, actual = origins[-1]
    wild, gappy = np.tile(base[0], (2, hierarchy.n_nodes, 1))
    np.fill_diagonal(wild, 1e6 * base[0])
    np.fill_diagonal(gappy, np.nan)
    fitted = rc.MinTReconciler(hierarchy, robust=True).fit(residuals)
    ours, theirs = (
        np.sum((fitted.transform(one) - actual[0]) ** 2, axis=1) for one in (wild, gappy)
    )
    assert np.max(ours / theirs) < 1.1

"""Point forecasts on the inputs that real work brings. T = A + B unless a test says otherwise."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from scipy import sparse

import reconcile as rc
from benchmarks import real_data
from reconcile.covariance import ShrinkageCovariance, WishartCovariance
from reconcile.exceptions import InfeasibleError, ReconcileWarning
from reconcile.metrics import avg_rel_mse

SQUARE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
DAYS = pd.date_range("2024-01-01", periods=3)


def dated(rows, index=DAYS):
    return pd.DataFrame(rows, index=index, columns=list(TOTAL.names), dtype=float)


def ols(**settings):
    return rc.MinTReconciler(TOTAL, "ols", **settings).fit()


def test_a_missing_residual_is_not_a_perfect_forecast():
    rng = np.random.default_rng(0)
    errors = TOTAL.aggregate(rng.normal(size=(800, 2))) + 0.05 * rng.normal(size=(800, 3))
    errors[:600, 2] = np.nan
    assert abs(rc.BottomUpReconciler(TOTAL).fit().score(errors)) < 0.02
    assert abs(rc.AutoReconciler(TOTAL).fit(errors).cv_score_) < 0.02
    assert rc.BottomUpReconciler(TOTAL).fit().score(errors) == pytest.approx(
        rc.BottomUpReconciler(TOTAL).fit().score(errors[600:]), abs=0.002
    )


@pytest.mark.parametrize("proportions", ["average", "of_averages"])
def test_shares_from_actuals_with_gaps(proportions):
    nan = np.nan
    for first in ([20, 10, nan], [nan, 10, nan]):
        actuals = [first] * 3 + [[20, 10, 10]]
        fitted = rc.TopDownReconciler(TOTAL, proportions).fit(y=actuals)
        assert_close(fitted.proportions_, [0.5, 0.5])
    three = rc.CrossSectionalHierarchy([[1, 1, 1]])
    actuals = [[100, 50, nan, nan]] * 3 + [[20, 10, 6, 4]]
    assert_close(
        rc.TopDownReconciler(three, proportions).fit(y=actuals).proportions_, [0.5, 0.3, 0.2]
    )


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


def test_limits_beside_values_of_another_scale():
    nested = rc.CrossSectionalHierarchy([[1, 1, 1], [1, 1, 0]])
    fitted = rc.MinTReconciler(nested, [1e16, 1, 1, 1, 1e16], nonnegative=True).fit()
    assert_close(fitted.transform([1e11, 3, np.nan, 5, 1e11])[1:4], [4, 0, 4])
    # A bound that is broken by little, beside a huge node, still moves the others.
    assert_close(fitted.transform([1e11, 3, -3e-3, 3 + 3e-3, 1e11])[1:4], [3.0015, 0, 3.0015], 1e-7)
    for base in ([12, 4, 5], [12e9, 4e9, 5e9]):
        with pytest.raises(InfeasibleError, match="'T', 'A', 'B'"):
            ols(bounds=([0, 6, 6], [10, 1e12, 1e12])).transform(base)


def test_large_whole_numbers_obey_their_limits():
    whole = rc.ConvexReconciler(
        TOTAL,
        "ols",
        loss="absolute",
        integer=True,
        constraints=lambda y: [y[0] <= 1e10, y[1] >= 6e9],
    )
    assert whole.fit().transform([12e9, 4e9, 5e9]).tolist() == [10e9, 6e9, 4e9]


@pytest.mark.parametrize("ratio", [1.5, 1 / 1.5, -3.0])
@pytest.mark.parametrize("chains", [1, 2])
def test_a_long_chain_of_ratios(ratio, chains, route):
    one = np.eye(100, 101) - ratio * np.eye(100, 101, 1)
    equations = sparse.block_diag([one] * chains).toarray()
    base = np.random.default_rng(0).normal(size=equations.shape[1])
    hierarchy = rc.CrossSectionalHierarchy.from_constraints(equations)
    expected = base - np.linalg.pinv(equations) @ equations @ base
    assert_close(rc.MinTReconciler(hierarchy, "ols").fit().transform(base), expected, 1e-8)


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.to_period(), DAYS.tz_localize("Europe/Paris"), pd.Index(DAYS.date)]
)
def test_arguments_with_dates_are_matched_by_them(index):
    base, expected = dated([[12, 4, 5]] * 3, index), [[11, 5, 6], [9, 4, 5], [11, 5, 6]]
    one = pd.Series([9.0], index[1:2])
    assert_close(ols().transform(base, bounds=(None, {"T": one})), expected)
    assert_close(ols().transform(base, bounds=(None, dated([[9, 9, 9]], index[1:2]))), expected)
    assert_close(ols().transform(base, fixed={"T": one}), expected)
    assert_close(ols().transform(base, fixed=one.to_frame("T")), expected)
    std = dated([[1, 1, 1], [2, 1, 1]], index[[2, 0]])
    assert_close(ols(rescale=True).transform(base, std=std)["T"], [10, 11, 11])
    with pytest.raises(ValueError, match="2024-01-02.*lacks"):
        ols().transform(base.iloc[:1], fixed={"T": one})
    with pytest.raises(ValueError, match="go to transform"):
        ols(bounds=(None, {"T": one}))


@pytest.mark.parametrize(
    ("index", "text"),
    [
        (DAYS, "2024-01-02"),
        (DAYS.astype(str), "2024-01-02"),
        (DAYS.tz_localize("Europe/Paris"), "2024-01-02 00:00:00+01:00"),
        (pd.date_range("2024-01-01", periods=3, freq="ME"), "2024-02"),
    ],
)
def test_dates_as_text_are_matched_too(index, text):
    base, expected = dated([[12, 4, 5]] * 3, index), [[11, 5, 6], [9, 4, 5], [11, 5, 6]]
    one = pd.Series([9.0], [text])
    assert_close(ols().transform(base, bounds=(None, {"T": one})), expected)
    assert_close(ols().transform(base, fixed=one.to_frame("T")), expected)


def test_text_that_cannot_be_matched_pairs_by_position():
    base = dated([[12, 4, 5]] * 2, DAYS[:2].astype(str))
    upper = dated([[9, 9, 9], [99, 99, 99]], DAYS[1:3].astype(str))
    with pytest.warns(ReconcileWarning, match="pair by position"):
        assert_close(ols().transform(base, bounds=(None, upper)), [[9, 4, 5], [11, 5, 6]])


def test_actuals_with_dates_are_matched_by_them():
    _, errors, _ = random_problem("tree", 0, 3)
    base, actuals = dated(errors[:, :3]), dated(TOTAL.aggregate(errors[:, 3:5]))
    mint = rc.MinTReconciler(TOTAL, "wls")
    for call in (mint.fit, ols().score, lambda X, y: avg_rel_mse(y, X, X)):
        with pytest.raises(ValueError, match="lacks"):
            call(base[:-1], actuals[1:])
    assert ols().score(base, actuals[::-1]) == ols().score(base, actuals)
    expected = mint.fit((actuals - base)[1:]).transform(base)
    assert_close(mint.fit(base, actuals[:0:-1]).transform(base), expected)
    assert_close(mint.fit(base[1:].to_numpy(), actuals[1:]).transform(base), expected)


def test_wishart_inference_is_that_without_shrinkage():
    year, rng = rc.TemporalHierarchy(2), np.random.default_rng(0)
    halves = rng.normal(size=(300, 2))
    errors = np.column_stack([0.8 * halves.sum(axis=1) + 0.3 * rng.normal(size=300), halves])
    results = []
    for weights in ({}, {"block_weight": 0, "diagonal_weight": 0}):
        small, large = (
            WishartCovariance(None, reach, **weights).fit(errors, hierarchy=year)
            for reach in ("tied", None)
        )
        cross = small.summary().query("kind == 'cross'").iloc[0]
        assert abs(cross["estimate"] - 0.8) < 3 * cross["std_error"]
        results.append([*cross[["estimate", "std_error"]], small.likelihood_ratio_test(large)[0]])
    assert_close(*results)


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


def test_shrinkage_is_cross_validated_on_known_errors_alone():
    hierarchy, errors, _ = random_problem("tree", 0, 400)
    gappy = errors.copy()
    gappy[:, hierarchy.bottom[0]] = np.where(
        np.arange(400) % 4, gappy[:, hierarchy.bottom[0]], np.nan
    )
    chosen = [
        ShrinkageCovariance("cv").fit(e, hierarchy=hierarchy).shrinkage_ for e in (errors, gappy)
    ]
    assert max(chosen) <= 0.25


def test_the_hours_already_seen_correct_the_rest(data_folder):
    day, [(residuals, base, actual)] = real_data.electricity()
    seen, rest = day.bottom[:6], day.bottom[6:]
    fixed = np.full(base.shape, np.nan)
    fixed[:, seen] = actual[:, seen]
    result = rc.MinTReconciler(day).fit(residuals).transform(base, fixed=fixed)
    score = avg_rel_mse(actual[:, rest], result[:, rest], base[:, rest])
    assert score == pytest.approx(0.48, abs=0.01)


@pytest.mark.parametrize(("name", "days"), [("sam", 36), ("acov", 7)])
def test_too_few_days_of_electricity(name, days, data_folder):
    day, [(residuals, _, _)] = real_data.electricity(days)
    with pytest.warns(ReconcileWarning, match="Prefer shrinkage"):
        rc.MinTReconciler(day, name).fit(residuals)

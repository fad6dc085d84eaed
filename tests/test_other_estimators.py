"""Inputs on which an estimator other than MinT once gave a wild answer, with the right ones."""

from fractions import Fraction

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from oracle import TOTAL, assert_close
from sklearn.linear_model import LinearRegression

import reconcile as rc
from reconcile import metrics
from reconcile.covariance import ShrinkageCovariance
from reconcile.exceptions import ReconcileWarning
from reconcile.model_selection import backtest
from reconcile.probabilistic import BootstrapReconciler, GaussianReconciler, ScoreOptimalReconciler

TREE = rc.CrossSectionalHierarchy([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1]])
UNNAMED = rc.CrossSectionalHierarchy([[1, 1]])


def history(n_rows, seed=0, sizes=(1, 1), bias=0):
    rng = np.random.default_rng(seed)
    actual = TOTAL.aggregate((50 + 5 * rng.normal(size=(n_rows, 2))) * sizes)
    return actual + rng.normal(size=actual.shape) * [1, *sizes] - bias, actual


def optimal(**settings):
    return ScoreOptimalReconciler(TOTAL, random_state=0, **settings)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [1e-9, 1e-5, 1e-3])
def test_erm_does_not_magnify_a_launch(size, seed):
    fitted = rc.ERMReconciler(TOTAL, "wls").fit(*history(60, seed, (1, size), [3, 2, 0]))
    assert 53 <= fitted.transform([53, 45, 8])[0] <= 59


def test_any_reconciler_warns_of_a_wild_move():
    plain = rc.ERMReconciler(TOTAL, "wls", alpha=0).fit(*history(60, 0, (1, 1e-5)))
    with pytest.warns(ReconcileWarning, match="In row 1, 'T', 'A' moved far|1, 'A', 'T' moved"):
        plain.transform([[50, 50, 0], [53, 45, 8]])
    past, actual = history(60, 0, (1, 1e-5))
    table = pd.DataFrame({"k": [None, "A", "B"] * 60, "ds": np.arange(180) // 3})
    fitted = rc.TableReconciler(plain.set_params(hierarchy=None), structure="k")
    fitted.fit(table.assign(f=past.ravel(), y=actual.ravel()))
    with pytest.warns(ReconcileWarning, match="'k=A'.* moved far"):
        fitted.transform(table[:3].assign(ds=60, f=[53, 45, 8]))


def test_the_guard_builds_no_cross_temporal_summing_matrix(monkeypatch):
    series = rc.CrossSectionalHierarchy([[3, -0.5]])
    hierarchy = rc.CrossTemporalHierarchy(series, rc.TemporalHierarchy(4, aggregation="mean"))
    errors = np.random.default_rng(0).normal(size=(30, hierarchy.n_nodes))
    fitted, sums = rc.MinTReconciler(hierarchy, "wls").fit(errors), hierarchy.constraints
    weights = np.abs(hierarchy.summing_matrix.data)
    monkeypatch.setattr(type(sums), "summing", property(lambda _: pytest.fail("It was built.")))
    assert hierarchy.incoherence(fitted.transform(1e4 * errors[0])) < 1e-6
    assert sums.weight_ratio == pytest.approx(weights.max() / weights.min())


def test_a_move_that_gaps_or_limits_explain_is_no_alarm():
    fitted = rc.MinTReconciler(TOTAL, "wls", robust=True).fit(*history(60))
    assert fitted.transform([100, 50, 50], fixed={"T": 1e6})[0] == pytest.approx(1e6)
    assert rc.TopDownReconciler(TOTAL, [1, 0]).fit().transform([10, 1, 9])[1] == 10
    assert rc.TopDownReconciler(TOTAL).fit(*history(9)).transform([1e6, 1, 9])[1] == 1e5


@pytest.mark.parametrize("n_missing", [150, 190])
@pytest.mark.parametrize("estimator", [rc.ERMReconciler(TOTAL), optimal()])
def test_a_missing_past_forecast_is_not_a_perfect_one(estimator, n_missing):
    (past, actual), test = history(200), history(2000, 1)
    past[:n_missing, 0] = np.nan
    mint = rc.MinTReconciler(TOTAL).fit(past, actual).score(*test)
    assert estimator.fit(past, actual).score(*test) > mint - 0.04


def test_score_optimal_on_residuals_that_add_up():
    errors = TOTAL.aggregate(np.random.default_rng(0).normal(size=(40, 2)))
    with pytest.warns(ReconcileWarning, match="singular"):
        fitted = optimal(covariance="sam").fit(errors)
    assert_close(fitted.transform([12, 4, 5]), [11, 5, 6])


@pytest.mark.parametrize("cv", [5, None])
def test_free_weights_take_out_a_bias(cv):
    bias = np.array([6, 3, 3])
    fitted = BootstrapReconciler(optimal(parameterization="free", max_iter=20), cv=cv)
    fitted.fit(*history(300, bias=bias))
    base, actual = history(500, 1, bias=bias)
    assert np.abs((fitted.transform(base) - actual).mean(axis=0)).max() < 0.3
    assert 0.86 < metrics.interval_coverage(actual, *fitted.predict_interval(base)) < 0.94


def test_free_weights_ignore_units():
    (past, actual), free = history(80, bias=1), optimal(parameterization="free", covariance="ols")
    results = [free.fit(past * k, actual * k).transform(past[:2] * k) / k for k in (1e-3, 1, 1e3)]
    assert_close(results[0], results[1], 1e-6)
    assert_close(results[2], results[1], 1e-6)


def exactly(constraints, covariance, base):
    """MinT in rational numbers."""
    C, W, x = (np.vectorize(Fraction)(one) for one in (constraints, covariance, base))
    system = np.column_stack([C @ W @ C.T, C @ x])
    for row in range(len(system)):
        system[row] /= system[row, row]
        for other in set(range(len(system))) - {row}:
            system[other] -= system[other, row] * system[row]
    return (x - W @ C.T @ system[:, -1]).astype(float)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("span", [1e10, 1e14, 1e18])
@pytest.mark.parametrize("name", ["shr", "wls"])
def test_variances_of_very_unequal_size(name, span, seed):
    rng = np.random.default_rng(seed)
    tree = rc.CrossSectionalHierarchy(np.vstack([np.ones(16), np.kron(np.eye(4), np.ones(4))]))
    sizes = rng.permutation(np.geomspace(1, span**0.5, 21))
    errors = (rng.normal(size=(30, 21)) + rng.normal(size=(30, 1))) * sizes
    base = tree.aggregate(np.full(16, 100.0)) + rng.normal(size=21) * sizes
    fitted = rc.MinTReconciler(tree, name).fit(errors)
    W = fitted.covariance_estimator_.covariance_
    expected = exactly(tree.constraint_matrix.toarray(), W, base)
    np.testing.assert_allclose(fitted.transform(base), expected, 1e-6)


@pytest.mark.parametrize("formula", ["r/s/i", "r/s * i"])
@pytest.mark.parametrize("kind", [rc.LevelConditionalReconciler, rc.MiddleOutReconciler])
def test_a_region_with_one_child_is_kept(kind, formula):
    keys = {"r": list("AAAABB"), "s": list("aabbcc"), "i": list("xyxyxy")}
    series = rc.CrossSectionalHierarchy.from_keys(keys, formula, drop_duplicates=True)
    base = pd.Series(series.aggregate(np.full(6, 10.0)), series.names)
    base["r=B/s=c"] = 30
    settings = {"covariance": "ols"} if kind is rc.LevelConditionalReconciler else {}
    result = kind(series, level="r", **settings).fit().transform(base)
    assert_close(result[["r=B/s=c", "total"]], [30, 70])


def test_a_level_fills_its_gaps_from_its_own_nodes():
    fitted = rc.LevelConditionalReconciler(TREE, "ols", level=1).fit()
    assert_close(fitted.transform([100, 10, 10, np.nan, 4, 5, 5]), [20, 10, 10, 6, 4, 5, 5])
    fitted = rc.LevelConditionalReconciler(TOTAL, "ols", level=0).fit()
    assert_close(fitted.transform([12, np.nan, np.nan], start=[4, 5]), [12, 5.5, 6.5])


def test_a_kept_level_does_not_give_way_to_a_child_without_variance():
    fitted = rc.LevelConditionalReconciler(TOTAL, [1, 1, 0], level=0, nonnegative=True).fit()
    np.testing.assert_allclose(fitted.transform([2, 1, 5]), [2, 0, 2], atol=1e-6)


@pytest.mark.parametrize(
    ("base", "expected"), [([10, 5, -6], [10, -50, 60]), ([10, 0.3, -0.29], [10, 300, -290])]
)
def test_shares_of_mixed_sign_warn(base, expected):
    with pytest.warns(ReconcileWarning, match="parts of 'T' have mixed signs"):
        assert_close(rc.TopDownReconciler(TOTAL).fit().transform(base), expected)
    assert rc.TopDownReconciler(TOTAL).fit().transform([10, 9, -0.1])[0] == pytest.approx(10)


@pytest.mark.parametrize("kind", [rc.MinTReconciler, rc.LevelConditionalReconciler])
def test_clipping_says_what_it_leaves_negative(kind):
    profit = rc.CrossSectionalHierarchy([[1, -1]], names=["profit", "revenue", "cost"])
    with pytest.warns(ReconcileWarning, match="'profit' stay negative.*nonnegative=True"):
        kind(profit, "ols", nonnegative="clip").fit().transform([-20, 80, 100])


@pytest.mark.parametrize("spoil", [np.log, lambda rows: rows / [2, 1, 1]])
def test_actuals_that_do_not_add_up(spoil):
    with pytest.warns(ReconcileWarning, match="actuals of 'T' are not the sums"):
        rc.MinTReconciler(TOTAL).fit(*map(spoil, history(30)))


def test_an_array_beside_a_frame_in_another_order_warns():
    past, actual = history(30)
    frame = pd.DataFrame(past, columns=TOTAL.names)[["B", "T", "A"]]
    fitted = GaussianReconciler(rc.MinTReconciler(TOTAL)).fit(frame - 50)
    rescaled = rc.MinTReconciler(TOTAL, rescale=True).fit(past, actual)
    for call in (
        lambda: fitted.transform_samples(fitted.sample(frame, 2, 0)),
        lambda: fitted.transform(da.from_array(past)),
        lambda: rc.MinTReconciler(TOTAL).fit(frame, actual),
        lambda: rc.MinTReconciler(TOTAL).fit(da.from_array(actual), frame),
        lambda: rescaled.transform(frame, std=np.ones(past.shape)),
        lambda: metrics.avg_rel_mse(frame, past + 1, past + 2, hierarchy=TOTAL),
        lambda: metrics.avg_rel_mse(actual, frame, past, hierarchy=TOTAL),
    ):
        with pytest.warns(ReconcileWarning, match="has no labels"):
            call()


def test_bottom_frames_follow_the_labels_seen_in_fit():
    past, actual = (pd.DataFrame(one, columns=["T", "A", "B"]) for one in history(30, 0, (1, 9)))
    fitted = rc.LevelConditionalReconciler(UNNAMED, "ols", level=0).fit(past, actual)
    assert_close(
        fitted.transform([12, 0, 0], start=pd.DataFrame({"B": [5], "A": 4})), [12, 5.5, 6.5]
    )
    for seen in (["T", "A", "B"], ["A", "B"]):
        model = rc.ReconciledRegressor(LinearRegression(), rc.MinTReconciler(UNNAMED, "wls"))
        model.fit(past, actual[seen])
        assert model.score(past, actual[["B", "A"]]) == pytest.approx(
            model.score(past, actual[seen])
        )


def test_one_wild_method_leaves_the_other_ranks_alone():
    class Wild(rc.BottomUpReconciler):
        def reconcile(self, batch):
            return 1e9 * super().reconcile(batch)

    origins = [(*history(50), *history(300, 1))]
    methods = {
        "ols": rc.MinTReconciler(TOTAL, "ols"),
        "top-down": rc.TopDownReconciler(TOTAL, [0.5, 0.5]),
    }
    few, more = (
        backtest(own, origins).nemenyi() for own in (methods, methods | {"wild": Wild(TOTAL)})
    )
    assert more["mean_rank"].tolist() == [*few["mean_rank"], 4]


def test_rounding_does_not_make_a_constant_vary():
    assert np.isnan(metrics.mase([[1]], [[0.5]], [[0.3], [0.1 + 0.2], [0.3]]))
    draws = TOTAL.aggregate(np.column_stack([np.full(30, 0.1), np.arange(30.0)]))
    with pytest.raises(ValueError, match="do not vary"):
        metrics.log_score([[1.0, 0.5, 0.5]], draws, hierarchy=TOTAL)


@pytest.mark.parametrize("name", ["wlsv", "shr", "sam"])
def test_dask_residuals_give_what_those_in_memory_give(name):
    past, actual = history(100)
    errors = actual - past
    errors[::3] = np.nan
    lazy, eager = (
        rc.MinTReconciler(TOTAL, name).fit(one) for one in (da.from_array(errors, (30, 2)), errors)
    )
    assert_close(lazy.transform(past), eager.transform(past))
    mixed = rc.MinTReconciler(TOTAL, name).fit(
        da.from_array(past), pd.DataFrame(actual, columns=TOTAL.names)
    )
    assert_close(mixed.transform(past), eager.fit(past, actual).transform(past))


@pytest.mark.parametrize("n_rows", [4, 40])
def test_infinity_in_dask_residuals_is_refused(n_rows):
    errors = np.random.default_rng(0).normal(size=(n_rows, 7))
    errors[1, 2] = np.inf
    with pytest.raises(ValueError, match="infinite value"):
        rc.MinTReconciler(TREE, ShrinkageCovariance(assume_centered=False)).fit(
            da.from_array(errors)
        )

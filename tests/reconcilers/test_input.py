"""How reconcilers read arrays and frames, and what they refuse."""

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracle import TOTAL, assert_close
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from small_problems import mint, one_sum_history

import reconcile as rc
from reconcile import BottomUpReconciler, MinTReconciler, metrics
from reconcile.exceptions import ReconcileWarning
from reconcile.probabilistic import GaussianReconciler

UNNAMED = rc.CrossSectionalHierarchy([[1, 1]])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("output", ["default", "pandas", "polars"])
def test_column_order(frame, output):
    past, base = frame({"B": [1.0], "T": [1.0], "A": [1.0]}), frame({"A": [4], "B": [5], "T": [12]})
    results = [MinTReconciler(TOTAL, "wls").set_output(transform=output).fit(past).transform(base)]
    with config_context(transform_output=output):
        results.append(mint("wls", past, base))
    for result in results:
        assert type(result) is {"pandas": pd.DataFrame, "polars": pl.DataFrame}.get(output, frame)
        assert list(result.columns) == ["A", "B", "T"]
        assert_close(result.to_numpy(), [[5, 6, 11]])


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_precision(dtype):
    base = np.array([0, 16_777_216, 1], dtype=dtype)
    assert BottomUpReconciler(TOTAL).fit().transform(base)[0] == 16_777_217


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((5, 4)), "4 columns but the hierarchy has 3 nodes"),
        (np.ones((3, 9)), r"pass \w+\.T"),
        (np.ones((2, 2, 3)), "2-D table"),
        (np.ones((0, 3)), "no rows"),
        ([[1, 2, np.inf]], "infinite value in row 0, column 2"),
        ([[1, 2, -np.inf], [np.nan] * 3], "infinite"),
        ([["1", "2", "3"]], "text"),
        ([[1, 2, 3], [1, 2]], "unequal length"),
        (pd.DataFrame({"T": [1], "A": [1]}), "missing: 'B'"),
        (pd.DataFrame({"T": [1], "A": [1], "b": [1]}), "missing: 'B'; unknown: 'b'"),
        (pd.DataFrame(np.ones((1, 3))), "by position, pass an array"),
        (pd.DataFrame(np.ones((1, 3)), columns=list("TAA")), "repeated labels: 'A'"),
        (pd.DataFrame({"T": [1], "A": [1], "B": ["x"]}), "text or dates in 'B'"),
        (pl.DataFrame({"T": [1], "A": [1], "B": ["x"]}), "text or dates in 'B'"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(ValueError, match=message):
        MinTReconciler(TOTAL, "wls").fit(data)
    with pytest.raises(ValueError, match=message):
        MinTReconciler(TOTAL, "ols").fit().transform(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MinTReconciler().fit(), "needs a hierarchy"),
        (lambda: MinTReconciler(TOTAL).fit(), r"fit\(residuals\)"),
        (lambda: MinTReconciler(TOTAL, "shrr").fit(), r"Did you mean 'shr'\?"),
        (lambda: MinTReconciler(TOTAL, [1, -1, 1]).fit(), "negative.*'A'"),
        (lambda: MinTReconciler(TOTAL, 2 - np.eye(3)).fit(), "not positive semi-definite"),
        (lambda: MinTReconciler(TOTAL, "ols", along="temporal").fit(), "nothing to enforce"),
        (lambda: MinTReconciler(TOTAL).fit(np.ones((4, 3)), np.ones((5, 3))), "4 rows.*5"),
    ],
)
def test_bad_settings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_failed_fit_leaves_nothing_usable():
    reconciler = MinTReconciler(TOTAL, "ols").fit()
    with pytest.raises(ValueError, match="residuals"):
        reconciler.set_params(covariance="shr").fit()
    with pytest.raises(NotFittedError):
        reconciler.transform([12, 4, 5])


@pytest.mark.parametrize("spoil", [np.log, lambda rows: rows / [2, 1, 1]])
def test_actuals_that_do_not_add_up(spoil):
    with pytest.warns(ReconcileWarning, match="actuals of 'T' are not the sums"):
        rc.MinTReconciler(TOTAL).fit(*map(spoil, one_sum_history(30)))


def test_an_array_beside_a_frame_in_another_order_warns():
    past, actual = one_sum_history(30)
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
    past, actual = (
        pd.DataFrame(one, columns=["T", "A", "B"]) for one in one_sum_history(30, 0, (1, 9))
    )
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


def test_actuals_in_another_order_than_the_forecasts_are_matched_by_label():
    hierarchy = rc.CrossSectionalHierarchy([[1, 1]], names=["T", "A", "B"])
    rng = np.random.default_rng(0)
    actual = pd.DataFrame(hierarchy.aggregate(rng.normal(50, 5, (30, 2))), columns=hierarchy.names)
    base = (actual + rng.normal(size=actual.shape))[["A", "B", "T"]]
    fitted = rc.MinTReconciler(hierarchy, "wls").fit(base, actual)
    expected = fitted.transform(base)
    pd.testing.assert_frame_equal(fitted.fit(base, actual[base.columns]).predict(base), expected)

"""Pipelines, averages and other steps that hold or feed a reconciler."""

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import TOTAL, assert_close, random_problem
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from small_problems import TREE, run

import reconcile as rc
from reconcile.covariance import FixedCovariance
from reconcile.exceptions import ReconcileWarning


def test_a_pipeline_reads_arrays_in_node_order_and_passes_on_options():
    residuals = pd.DataFrame({"B": [3.0, 3.0], "T": 0.0, "A": 0.0})
    ols = rc.MinTReconciler(TOTAL, "ols")
    pipeline = rc.ReconcilerPipeline([("bias", rc.BiasCorrector()), ("ols", ols)]).fit(residuals)
    with pytest.warns(ReconcileWarning, match="order of hierarchy.names"):
        assert_close(pipeline.transform([12, 4, 5]), [12, 4, 8])
    base = pd.DataFrame({"A": [4], "T": [12], "B": [5]})
    assert_close(pipeline.transform(base, bounds=(None, {"T": 10})), [[3, 10, 7]])
    by_step = rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL, "wls"))
    for outer in (
        rc.ReconcilerPipeline([("by_step", by_step)]),
        rc.AverageReconciler([by_step, ols], [1, 0]),
    ):
        outer.fit([[1, 1, 1], [2, 1, 1]], horizon=[1, 2])
        assert_close(outer.transform([12, 4, 5], horizon=2), [10, 4.5, 5.5])
        with pytest.raises(ValueError, match="directly inside GaussianReconciler"):
            rc.probabilistic.GaussianReconciler(outer).fit(np.ones((2, 3)), horizon=[1, 2])


def test_horizon_wise():
    fixed = [rc.MinTReconciler(TOTAL, FixedCovariance(w)) for w in ([1, 1, 1], [4, 1, 1])]
    by_step, near, far = rc.HorizonWiseReconciler(fixed), [11, 5, 6], [10, 4.5, 5.5]
    assert_close(run(by_step, [[12, 4, 5]] * 2), [near, far])
    assert_close(run(by_step, [[12, 4, 5]] * 2, horizon=[2, 1]), [far, near])
    with pytest.warns(ReconcileWarning, match="no horizon 3"):
        assert_close(run(by_step, [12, 4, 5], horizon=3), far)
    with pytest.raises(ValueError, match="horizon="):
        rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL)).fit(np.ones((2, 3)))


def test_a_search_routes_the_horizon_to_fit_and_score():
    horizon = np.tile([1, 2], 100)
    errors = (
        np.random.default_rng(0).normal(size=(200, 3))
        * np.array([[9, 1, 1], [1, 9, 9]])[horizon - 1]
    )
    search = GridSearchCV(
        rc.HorizonWiseReconciler(rc.MinTReconciler(TOTAL)),
        {"reconciler__covariance": ["ols", "wls"]},
        cv=KFold(2),
    )
    with config_context(enable_metadata_routing=True):
        for scoring in (None, rc.metrics.skill_scorer):
            search.set_params(scoring=scoring).fit(errors, horizon=horizon)
            assert search.best_params_ == {"reconciler__covariance": "wls"}


def test_average_weights_and_nested_parameters():
    members = [("mint", rc.MinTReconciler(TOTAL, "wls")), ("up", rc.BottomUpReconciler())]
    average = rc.AverageReconciler(members, [3, 1]).set_params(mint__covariance="ols")
    assert_close(run(average, [12, 4, 5]), [10.5, 4.75, 5.75])
    assert_close(run(average.set_params(up=rc.TopDownReconciler()), [12, 4, 4]), [11, 5.5, 5.5])
    with pytest.raises(ValueError, match="another hierarchy"):
        average.set_params(up=rc.BottomUpReconciler(TREE)).fit()


def test_bias_corrector_feeds_centred_residuals_to_the_next_step():
    hierarchy, errors, base = random_problem("tree", 0)
    errors += np.arange(hierarchy.n_nodes)
    pipeline = rc.ReconcilerPipeline(
        [("bias", rc.BiasCorrector()), ("mint", rc.MinTReconciler(hierarchy))]
    )
    matrix = oracle.mint_matrix("shr", errors - errors.mean(axis=0), hierarchy)
    assert_close(pipeline.fit(errors).transform(base), (base + errors.mean(axis=0)) @ matrix.T)
    assert_close(
        rc.AverageReconciler([pipeline]).fit(errors).transform(base), pipeline.transform(base)
    )
